"""A scenario with the files that it names, as bytes that can go to a machine that has none of them."""

import json
import zlib
from pathlib import Path

import msgpack

from covey import __version__
from covey.files.errors import InputError
from covey.files.yaml_file import dump_yaml
from covey.scenarios.loading.named_files import ros_map_keys
from covey.scenarios.loading.own_code import with_code_moved
from covey.scenarios.loading.scenario import completed
from covey.scenarios.schema import Scenario

MAX_BYTES = 128 * 2**20  # of one file


def pack(scenario: Scenario) -> bytes:
    """Make a job bundle with no seed. The same settings and files give the same bytes, wherever the files lie."""
    files: dict[str, bytes] = {}
    names: dict[Path, str] = {}

    def packed(path: Path) -> str:
        """Add a file in a folder of its own, so that it keeps the name that errors quote."""
        if path not in names:
            if path.stat().st_size > MAX_BYTES:
                raise InputError(path, f"is over the {MAX_BYTES // 2**20} MiB that a sweep can send", "make it smaller")
            names[path] = f"{len(names)}/{path.name}"
            files[names[path]] = path.read_bytes()
        return names[path]

    settings = with_code_moved(scenario, packed).model_dump(mode="json", exclude={"seed"})
    if scenario.mission:
        path = Path(scenario.mission.map)
        settings["mission"]["map"] = packed(path)
        if stated := ros_map_keys(path):
            files[names[path]] = dump_yaml(stated | {"image": f"../{packed(path.parent / stated['image'])}"}).encode()
    # JSON, for msgpack has no place for the largest integers that an option may hold.
    return zlib.compress(msgpack.packb([__version__, json.dumps(settings), files]))


def unpack(bundle: bytes, seed: int, folder: Path) -> Scenario:
    version, settings, files = msgpack.unpackb(zlib.decompress(bundle))
    if version != __version__:
        raise InputError("covey", f"is {__version__} here, and the sweep's is {version}", "install the same everywhere")
    for name, data in files.items():
        (folder / name).parent.mkdir()
        (folder / name).write_bytes(data)
    return completed(Scenario.model_validate(json.loads(settings) | {"seed": seed}), folder)
