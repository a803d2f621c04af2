"""A recording as what a sweep runs: a log folder, a bag, a result or robots' recordings. It stays where it lies."""

import hashlib
import json
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from covey import __version__
from covey.experiments.runners.replay.inputs import files_read, open_replay
from covey.experiments.runners.replay.of_bag import is_bag
from covey.experiments.runners.replay.of_log import SETTINGS_FILE
from covey.files.code_names import file_of
from covey.files.yaml_file import read_yaml
from covey.recording.bags.paths import bag_paths
from covey.scenarios.loading.scenario import shipped
from covey.scenarios.schema import RunSettings


class Replay(NamedTuple):
    """A recording, with one setting's overrides."""

    path: Path
    overrides: tuple[str, ...]


def is_recording(name: str) -> bool:
    """Tell a recording from a scenario. A file of YAML is a scenario unless it speaks of a bag."""
    path = Path(name)
    if name in shipped() or not path.exists():
        return False
    if path.is_file() and path.suffix.lower() in (".yaml", ".yml") and path.name != "metadata.yaml":
        keys = read_yaml(path).data
        return "bag" in keys or (path.name == SETTINGS_FILE and "agents" not in keys and bool(bag_paths(path.parent)))
    return path.is_dir() or is_bag(path)


class Recording:
    """Checks each setting of a sweep against a recording, and identifies it by the files' contents."""

    def __init__(self, path: Path) -> None:
        self._path, self._checksums = path, dict[Path, int]()
        self.inputs: set[Path] = set()

    def load(self, overrides: Sequence[str]) -> tuple[RunSettings, Replay, str]:
        """Return the settings, the job, and a digest that changes if the figures could."""
        plan = open_replay(self._path, [*overrides, "seed=1"]).plan
        plan.require_extras()
        read = files_read(self._path, overrides)
        self.inputs.update(read)
        bags = [part for bag in bag_paths(read[-1]) for part in ([*bag.iterdir()] if bag.is_dir() else [bag])]
        code = [file] if (file := file_of(plan.settings.filter.method)) else []
        home = self._path if self._path.is_dir() else self._path.parent
        beside = [home / SETTINGS_FILE, home / "anchors.csv"]  # what a bag cannot say
        files = sorted({path for path in (*read, *bags, *beside, *code) if path.is_file()})
        settings = plan.settings.model_dump(mode="json")
        identity = [__version__, settings, overrides, [self._checksum(path) for path in files]]
        digest = hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16]
        return plan.settings, Replay(self._path, tuple(overrides)), digest

    def _checksum(self, path: Path) -> int:
        if path not in self._checksums:
            self._checksums[path] = 0
            with path.open("rb") as file:
                while block := file.read(2**20):
                    self._checksums[path] = zlib.crc32(block, self._checksums[path])
        return self._checksums[path]
