"""What `covey rehearse` prints, and its exit status."""

import math
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from covey.api.conduct import Checkpoint, Output
from covey.cli.runs import conduct_and_summarise
from covey.cli.terminal import exits
from covey.cli.terminal.progress import swarm_watcher
from covey.deploy.fleet import FleetFile
from covey.experiments.evaluation.results import Results
from covey.experiments.runners.emulation.node_handle import NodeHandle
from covey.experiments.runners.emulation.supervisor import Supervisor
from covey.experiments.runners.rehearsal import folder
from covey.experiments.runners.rehearsal.limits import check_own_paths
from covey.experiments.runners.rehearsal.loopback_copy import write_loopback_copy
from covey.experiments.runners.rehearsal.rehearsed_swarm import RehearsedSwarm, plan_rehearsal
from covey.files.settings import placing_errors
from covey.files.wording import printable

USUAL_DURATION = 30.0  # s


def rehearse(
    file: FleetFile,
    out: Path | None,
    overwrite: bool,
    by_hand: Sequence[str],
    devices_only: bool,
    duration: float | None,
    seed: int,
) -> int:
    """Rehearse the fleet's loopback copy, or with `devices_only` play its devices at the file's own paths."""
    for name in by_hand:
        file.member(name)
    external = list(file.fleet.addresses if devices_only else by_hand)
    file.check_code(file.fleet.agents if devices_only else list(file.fleet.nodes))
    plan = plan_rehearsal(file, external, duration or (math.inf if external else USUAL_DURATION), seed)
    if devices_only:
        with placing_errors(file.document):
            check_own_paths(file)
    if out:
        folder.check_replaceable(out, file)
    all_tracking = False

    def work(results: Results, checkpoint: Checkpoint) -> None:
        nonlocal all_tracking
        folder.clear(results.folder)
        played = file if devices_only else write_loopback_copy(file, results.folder)
        if not devices_only:
            _print_hints(played, by_hand)
        agents: dict[str, NodeHandle] = {}
        try:
            with swarm_watcher(plan) as watcher:
                supervisor = Supervisor(RehearsedSwarm(played, results, external), results, watcher, checkpoint)
                agents = {name: supervisor.handles[name] for name in file.fleet.agents}
                supervisor.run()
        finally:
            all_tracking = _print_last_states(results, agents)

    status = conduct_and_summarise("rehearse", plan, Output(out, overwrite, record=not devices_only), work)
    return status or (exits.DONE if all_tracking else exits.EXPECTATION_FAILED)


def _print_hints(copy: FleetFile, by_hand: Sequence[str]) -> None:
    path = shlex.quote(str(copy.path))
    hints = [f"covey node {path} --id {name}" for name in by_hand]
    hints += [f"covey doctor {path} --id {(by_hand or copy.fleet.agents)[0]}", f"covey view {path}"]
    print("Meanwhile, in another terminal:", *hints, sep="\n  ", file=sys.stderr)


def _print_last_states(results: Results, agents: dict[str, NodeHandle]) -> bool:
    """Return whether every agent was tracking at the end, apart from those that a fault held down."""
    tracking = sum(handle.status == "tracking" for handle in agents.values())
    print(printable(f"{results.plan.settings.name}: {tracking} of {len(agents)} agents were tracking at the end"))
    width = max(map(len, ["agent", *agents]))
    print(f"\n  {'agent':<{width}}  {'status':<15}  error     claimed")
    for name, handle in agents.items():
        pose = handle.last and handle.last.pose
        figures = f"{handle.error:.2f} m  ± {pose.sigma:.2f} m" if pose and handle.error is not None else ""
        print(f"  {name:<{width}}  {handle.status:<15}  {figures}".rstrip())
    print()
    failing = {name: one.status for name, one in agents.items() if one.status not in ("tracking", "killed", "paused")}
    results.notes += [f"{name} was {status} at the end" for name, status in failing.items()]
    return not failing
