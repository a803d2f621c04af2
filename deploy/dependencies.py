"""Gathers the wheels of covey's dependencies for a robot's architecture and Python, so that it needs no internet.

pip chooses wheels for another platform, but judges environment markers by the machine that it runs on. So what the
gathered wheels require is worked out again with the robot's markers, until nothing is missing.
"""

import email
import importlib.metadata
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from covey.files.errors import InputError
from covey.files.wording import suggest

ARCHITECTURES = {"aarch64": "aarch64", "arm64": "aarch64", "x86_64": "x86_64", "amd64": "x86_64"}
USUAL_PYTHON = "3.11"
NEWEST_GLIBC = 35  # 2.35, of Ubuntu 22.04
GATHERED = "gathered.txt"
"""In a bundle's wheels/: the target on its first line, for install.sh, and then the wheels that covey put there."""
MAX_ROUNDS = 5

_NO_WHEEL = re.compile(r"No matching distribution found for (\S+)")
_UNREACHABLE = re.compile(r"Retrying \(Retry|Could not fetch URL")


class RobotPlatform(NamedTuple):
    architecture: str
    python: str

    def __str__(self) -> str:
        return f"{self.architecture} with Python {self.python}"

    def requires(self, declared: Iterable[str], extras: Iterable[str] = ()) -> list[Requirement]:
        """Return those of a package's declared requirements that hold on the robot, without their markers."""
        robot = {
            "os_name": "posix",
            "sys_platform": "linux",
            "platform_system": "Linux",
            "implementation_name": "cpython",
            "platform_python_implementation": "CPython",
            "platform_machine": self.architecture,
            "python_version": self.python,
            "python_full_version": f"{self.python}.0",
        }
        wanted = []
        for one in map(Requirement, declared):
            if one.marker is None or any(one.marker.evaluate(robot | {"extra": extra}) for extra in ("", *extras)):
                one.marker = None
                wanted.append(one)
        return wanted


def platforms_of(
    names: Sequence[str], architectures: Sequence[str], pythons: Sequence[str]
) -> dict[str, RobotPlatform]:
    """Read the options --wheels and --python, each `VALUE` for all nodes or `NAME=VALUE` for one."""
    if pythons and not architectures:
        raise InputError("--python", "is only for gathering wheels", "add --wheels aarch64, or --wheels x86_64")
    machines, versions = _by_node("--wheels", architectures, names), _by_node("--python", pythons, names)
    for machine in set(machines.values()) - ARCHITECTURES.keys():
        if re.fullmatch(r"arm(v\d+l?|hf|el)?|i\d86", machine):
            raise InputError(f"--wheels {machine}", "numba has no wheel for 32 bits", "give the robot a 64-bit system")
        raise InputError(f"--wheels {machine}", "is no architecture", "use aarch64 or x86_64, as uname -m prints")
    for version in versions.values():
        if not re.fullmatch(r"3\.(1[1-9]|[2-9]\d)", version):
            raise InputError(f"--python {version}", "is no Python that covey runs on", "give 3.11 or newer, as in 3.12")
    return {name: RobotPlatform(ARCHITECTURES[machines[name]], versions.get(name, USUAL_PYTHON)) for name in machines}


def _by_node(option: str, written: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    given = {name: value for name, _, value in (word.rpartition("=") for word in written)}
    for unknown in given.keys() - {"", *names}:
        raise InputError(f"{option} {unknown}=", "names no node that runs", suggest(unknown, names))
    return {name: given.get(name, given.get("", "")) for name in names if given.keys() & {name, ""}}


def covey_requires(platform: RobotPlatform, extras: Sequence[str]) -> list[Requirement]:
    return platform.requires(importlib.metadata.requires("covey") or (), extras)


def gather(wanted: Sequence[Requirement], platform: RobotPlatform, folder: Path, own: Sequence[Path]) -> list[str]:
    """Download into `folder`, also from the folders in `own`. Return the packages that have no wheel, all at once."""
    wanted, lacking = list(wanted), list[str]()
    for _ in range(len(wanted) + MAX_ROUNDS):
        if name := _download(wanted, platform, folder, own):
            lacking.append(name)
            rest = [one for one in wanted if canonicalize_name(one.name) != name]
            if not 0 < len(rest) < len(wanted):
                break
            wanted = rest
        elif missing := _missing(folder, platform):
            wanted += missing
        else:
            break
    return lacking


def _download(wanted: Sequence[Requirement], platform: RobotPlatform, folder: Path, own: Sequence[Path]) -> str | None:
    """Return the name of a package that has no wheel, if pip meets one."""
    if importlib.util.find_spec("pip") is None:
        raise InputError("--wheels", "needs pip, which this Python lacks", f"run {sys.executable} -m ensurepip")
    tags = [*(f"manylinux_2_{minor}" for minor in range(NEWEST_GLIBC, 4, -1)), "manylinux2014", "linux"]
    command = [
        *(sys.executable, "-m", "pip", "download", "--disable-pip-version-check", "--no-input", "--only-binary=:all:"),
        *(f"--dest={folder}", f"--python-version={platform.python}", "--implementation=cp"),
        *(f"--platform={tag}_{platform.architecture}" for tag in tags),
        *(f"--find-links={one}" for one in own),
        *map(str, wanted),
    ]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if not done.returncode:
        return None
    if _UNREACHABLE.search(done.stderr):
        raise InputError("--wheels", "pip cannot reach its package index", "gather them where there is internet")
    if lacking := _NO_WHEEL.search(done.stderr):
        return canonicalize_name(re.split(r"[^\w.-]", lacking[1])[0])
    said = next((line for line in done.stderr.splitlines() if line.startswith("ERROR")), done.stderr[-200:])
    raise InputError("--wheels", f"pip finds no set of wheels for {platform}: {said[:300]}", "try another --python")


def _missing(folder: Path, platform: RobotPlatform) -> list[Requirement]:
    wheels = {canonicalize_name(path.name.partition("-")[0]): path for path in folder.glob("*.whl")}
    needed = (one for path in wheels.values() for one in platform.requires(_declared(path)))
    return [one for one in needed if canonicalize_name(one.name) not in wheels]


def _declared(wheel: Path) -> list[str]:
    with zipfile.ZipFile(wheel) as archive:
        name = next(name for name in archive.namelist() if re.fullmatch(r"[^/]+\.dist-info/METADATA", name))
        return email.message_from_bytes(archive.read(name)).get_all("Requires-Dist", [])


def no_wheel_error(lacking: Mapping[RobotPlatform, Sequence[str]], own: Path) -> InputError:
    cause = "; ".join(f"{', '.join(names)} for {platform}" for platform, names in lacking.items())
    fix = f"build it on a robot with pip wheel, and put it in the folder {own}"
    if any(platform.python != USUAL_PYTHON for platform in lacking):
        fix += "; an older Python may have one"
    if any("cyclonedds" in names for names in lacking.values()):
        fix += "; the local sockets need no cyclonedds"
    return InputError("--wheels", f"there is no wheel of {cause}", fix)


def place_wheels(source: Path, platform: RobotPlatform, wheels: Path) -> None:
    """Replace what an earlier call put in a bundle's `wheels`. The user's own stay."""
    wheels.mkdir(exist_ok=True)
    earlier = (wheels / GATHERED).read_text("utf-8").splitlines()[1:] if (wheels / GATHERED).exists() else []
    for path in wheels.glob("*.whl"):
        if path.name in earlier:
            path.unlink()
    new = [path for path in sorted(source.glob("*.whl")) if not (wheels / path.name).exists()]
    (wheels / GATHERED).write_text("\n".join([" ".join(platform), *(path.name for path in new), ""]), "utf-8")
    for path in new:
        try:
            os.link(path, wheels / path.name)  # so that a large fleet takes the room of one robot
        except OSError:
            shutil.copyfile(path, wheels / path.name)
