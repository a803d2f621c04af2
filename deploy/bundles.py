"""A folder for each node, with all that its robot needs and no other's secret."""

import contextlib
import re
import shlex
import shutil
import tempfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from covey.deploy import keys, wheel
from covey.deploy.dependencies import RobotPlatform, covey_requires, gather, no_wheel_error
from covey.deploy.fleet import FleetFile
from covey.deploy.schema import FORMAT, ROLES
from covey.files.code_names import with_file
from covey.files.errors import InputError
from covey.files.folders import ELSEWHERE, check_folder, making
from covey.files.yaml_file import dump_yaml

TEMPLATES = Path(__file__).parent / "templates"
HOMES = PurePosixPath("/opt/covey/nodes")
MARK = ".covey-bundles"


def claim_bundles(folder: Path, key_folder: Path) -> None:
    """Make or check the folder of bundles. Only a folder that covey made is ever written over."""
    if key_folder.resolve().is_relative_to(folder.resolve()):
        raise InputError(folder, "would hold the folder of all the keys", ELSEWHERE)
    check_folder(folder, "bundles", [MARK], overwrite=True)
    with making(folder):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    (folder / MARK).touch()
    (folder / ".gitignore").write_text("*\n")


@contextlib.contextmanager
def gathered_wheels(file: FleetFile, platforms: Mapping[str, RobotPlatform], folder: Path) -> Iterator[dict[str, Path]]:
    """Give a passing folder of wheels for each node. Raises InputError, with all that has no wheel.

    Wheels that the user has built count too, if they are in wheels/ beside the fleet file.
    """
    own = file.path.parent / "wheels"
    needs = {name: (platform, tuple(file.fleet.extras_of(name))) for name, platform in platforms.items()}
    with tempfile.TemporaryDirectory(prefix=".wheels-", dir=folder) as passing:
        sources = {need: Path(passing, str(number)) for number, need in enumerate(dict.fromkeys(needs.values()))}
        lacking: dict[RobotPlatform, list[str]] = {}
        for (platform, extras), source in sources.items():
            if names := gather(covey_requires(platform, extras), platform, source, [own] if own.is_dir() else []):
                lacking[platform] = sorted({*names, *lacking.get(platform, ())})
        if lacking:
            raise no_wheel_error(lacking, own)
        yield {name: sources[need] for name, need in needs.items()}


def write_bundles(file: FleetFile, folder: Path) -> None:
    fleet, packed = file.fleet, wheel.build_wheel()
    portable, code = _portable(file)
    for stale in folder.glob("*/keys/*.secret"):
        if stale.stem not in fleet.addresses:
            _clear(stale.parents[1], stale.stem)
    for name in fleet.addresses:
        bundle = folder / name
        _clear(bundle, name)
        (bundle / "keys").mkdir(parents=True)
        (bundle / "fleet.yaml").write_text(portable, encoding="utf-8")
        (bundle / wheel.NAME).write_bytes(packed)
        for public in (keys.PUBLIC, keys.CERTIFICATES):
            shutil.copyfile(file.key_folder / public, bundle / "keys" / public)
        secret = keys.secret_file(file.key_folder, name).read_text(encoding="utf-8")
        keys.write_privately(keys.secret_file(bundle / "keys", name), secret)
        for source, place in code.items():
            (bundle / "code").mkdir(exist_ok=True)
            shutil.copyfile(source, bundle / place)

        extras = fleet.extras_of(name)
        for_shell = {
            "NAME": name,
            "WHEEL": wheel.NAME,
            "EXTRAS": f"[{','.join(extras)}]" if extras else "",
            "RECORDINGS": fleet.recording.folder,
        }
        script = bundle / "install.sh"
        script.write_text(_filled("install.sh", {key: shlex.quote(text) for key, text in for_shell.items()}), "utf-8")
        script.chmod(0o755)
        for_unit = {"NAME": name, "RECORDINGS": _unit_word(f"-{HOMES / name / fleet.recording.folder}")}
        (bundle / f"covey-{name}.service").write_text(_filled("node.service", for_unit), "utf-8")


def _clear(bundle: Path, name: str) -> None:
    """Remove what covey wrote in a bundle. Recordings and wheels that the user keeps there stay."""
    for part in ("keys", "code"):
        shutil.rmtree(bundle / part, ignore_errors=True)
    for pattern in ("fleet.yaml", "install.sh", "covey-*.whl", f"covey-{name}.service"):
        for path in bundle.glob(pattern):
            path.unlink()
    if bundle.is_dir() and not any(bundle.iterdir()):
        bundle.rmdir()


def _portable(file: FleetFile) -> tuple[str, dict[Path, str]]:
    """Return the fleet file with paths that hold inside a bundle, and where each of the user's files goes."""
    data: dict[str, Any] = {"format": FORMAT} | file.fleet.model_dump(mode="json", exclude_unset=True)
    data |= {"keys": "keys", "encryption": file.fleet.is_encrypted}
    code: dict[Path, str] = {}

    def bundled(path: Path) -> str:
        source, place = file.folder / path, f"code/{path.name}"
        if place in code.values():
            place = f"code/{path.stem}-{zlib.crc32(bytes(path)):08x}.py"
        return code.setdefault(source, place)

    if file.fleet.filter.is_users_own:
        data["filter"]["method"] = with_file(file.fleet.filter.method, bundled)
    for node in data["nodes"].values():
        for holder, key in ((node, "behaviour"), *((node.get(role) or {}, "protocol") for role in ROLES)):
            if holder.get(key):
                holder[key] = with_file(holder[key], bundled)
    heading = "# Made by covey deploy. Change the fleet file that it came from, and deploy again.\n"
    return heading + dump_yaml(data), code


def _filled(template: str, values: dict[str, str]) -> str:
    return re.sub(r"@([A-Z]+)@", lambda found: values[found[1]], (TEMPLATES / template).read_text())


def _unit_word(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%") + '"'
