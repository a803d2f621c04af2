"""What `node`, `doctor`, `deploy` and `check` print for a fleet, and how they end."""

import asyncio
import shlex
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from covey.cli.terminal import exits
from covey.deploy.fleet import FleetFile
from covey.deploy.keys import FLEET, renew_keys
from covey.files.wording import abridged, counted, printable

FATES = {
    "new": "a new key",
    "kept": "its key is kept",
    "listed again": "its old key is listed again",
    "replaced": "its key is revoked, and it has a new one",
    "unlisted": "no longer in the fleet, so its key is off the list",
    "revoked": "its key is revoked",
}


def describe_fleet(file: FleetFile) -> str:
    """Describe a fleet for `covey check`. Raise InputError if it has keys for a rehearsal that would refuse them."""
    if file.fleet.faults or file.fleet.network or file.fleet.expect:
        from covey.experiments.runners.rehearsal.scene import scene_of

        scene_of(file)
    return _sizes(file)


def _sizes(file: FleetFile) -> str:
    fleet = file.fleet
    nodes = f"{counted(len(fleet.agents), 'agent')} and {counted(len(fleet.anchors), 'anchor')}"
    return f"a fleet of {nodes}, {'with' if fleet.is_encrypted else 'without'} encryption"


def run_node(file: FleetFile, name: str) -> int:
    from covey.deploy.robot_process import CannotBind, RobotProcess
    from covey.experiments.runners.crashes import cause_of

    process = RobotProcess(file, name)
    try:
        # A service manager's stop is no failure.
        return exits.INTERRUPTED if process.run() == signal.SIGINT else exits.DONE
    except CannotBind as error:
        exits.complain(str(error))
    except ExceptionGroup as errors:
        exits.complain(f"{name} crashed: {cause_of(errors)}")
    return exits.BROKE


def run_doctor(file: FleetFile, name: str) -> int:
    from covey.deploy.doctor.examination import examine
    from covey.deploy.doctor.finding import Verdict

    file.member(name)
    print(f"listening to the devices and peers of {name} for a few seconds", file=sys.stderr)
    findings = asyncio.run(examine(file, name))
    width = max(len(finding.subject) for finding in findings)
    for verdict, subject, text, fix in findings:
        print(f"{verdict:<5}  {subject:<{width}}  {printable(text)}")
        if fix:
            print(f"{'':<{width + 9}}fix: {printable(fix)}")
    faults, warnings = (sum(one.verdict == verdict for one in findings) for verdict in (Verdict.FAULT, Verdict.WARNING))
    print(f"\n{name}: {counted(faults, 'fault')}" + (f", and {warnings} to check" if warnings else ""))
    return exits.EXPECTATION_FAILED if faults else exits.DONE


def deploy_fleet(
    file: FleetFile, out: Path | None, revoked: list[str], wheels: Sequence[str] = (), pythons: Sequence[str] = ()
) -> None:
    """`wheels` and `pythons` are the options of those names."""
    from covey.deploy.bundles import claim_bundles, gathered_wheels, write_bundles
    from covey.deploy.dependencies import place_wheels, platforms_of

    names, folder = list(file.fleet.addresses), out or file.path.parent / "bundles"
    file.check_code(names, modules=False)
    platforms = platforms_of(names, wheels, pythons)
    claim_bundles(folder, file.key_folder)
    if platforms:
        print(f"gathering wheels for {', '.join(sorted(set(map(str, platforms.values()))))}", file=sys.stderr)
    with gathered_wheels(file, platforms, folder) as sources:  # first, so that a missing wheel changes no key
        fates = renew_keys(file.key_folder, names, revoked)
        write_bundles(file, folder)
        for name, source in sources.items():
            place_wheels(source, platforms[name], folder / name / "wheels")

    print(f"{file.fleet.name}: {_sizes(file)}\n")
    shown = {holder: fate for holder, fate in fates.items() if not holder.startswith("_") or fate == "replaced"}
    for holder, fate in shown.items():
        print(f"  {holder:<{max(map(len, shown))}}  {FATES[fate]}")
    for note in file.notes():
        print(f"  note: {note}")
    if online := [name for name in names if not (folder / name / "wheels").is_dir()]:
        print(f"  note: installing {abridged(online)} needs the internet, unless you add --wheels aarch64, or x86_64")
    if on_ros := [name for name in online if file.fleet.nodes[name].ros]:
        print(
            f"  note: cyclonedds, which ros needs on {abridged(on_ros)}, may have no wheel for aarch64; --wheels checks"
        )
    print(f"\nThe keys are in {file.key_folder}: keep that folder, and keep it private.")
    if fates[FLEET] != "kept" and "kept" in fates.values():
        print("The fleet key is new. Until a node has its new bundle, it goes by its old keys.")
    elif {"replaced", "revoked", "unlisted"} & set(fates.values()):
        print(f"To tell the running fleet of the revocation: covey status {shlex.quote(str(file.path))}")
    first = (file.fleet.agents or names)[0]
    host = file.fleet.addresses[first].host or first
    print(f"Each node has a bundle in {folder}. To install one:\n")
    print(f"  scp -rp {shlex.quote(str(folder / first))} {f'[{host}]' if ':' in host else host}:")
    print(f"  ssh -t {host} sudo {first}/install.sh")
