"""The runs of a sweep: every combination of the varied values, with every seed."""

import hashlib
import itertools
import math
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from covey.experiments.sweep.job_bundle import pack
from covey.experiments.sweep.recorded import Recording, Replay, is_recording
from covey.files.errors import InputError
from covey.files.yaml_file import items_as_written
from covey.scenarios.loading.named_files import named_files
from covey.scenarios.loading.scenario import load_scenario, scenario_file
from covey.scenarios.schema import RunSettings

MAX_RUNS = 100_000
MAX_SETTINGS = 1000


@dataclass(frozen=True, eq=False)
class Setting:
    """One combination of the varied values, with its settings and what a worker needs to run it."""

    values: tuple[str, ...]
    """Of the varied keys, as the user wrote them."""
    scenario: RunSettings
    job: bytes | Replay
    """A scenario's job bundle, or a recording."""
    digest: str


class Run(NamedTuple):
    """One setting with one seed."""

    setting: Setting
    seed: int

    @property
    def key(self) -> str:
        """Identify the run. Two runs have the same key only if they must give the same figures."""
        return f"{self.setting.digest}/{self.seed}"


class Grid:
    """Every setting of a sweep, with every seed."""

    def __init__(self, name: str, overrides: Sequence[str], varied: Sequence[str], seeds: str) -> None:
        """Load every setting, so that a mistake in the last is found before the first has run."""
        self.seeds = parse_seeds(seeds)
        self.varied: dict[str, list[str]] = {}
        for text in varied:
            key, values = parse_vary(text)
            if key in self.varied:
                raise InputError(f"--vary {text}", f"{key} is varied twice", "give all its values in one option")
            self.varied[key] = values
        given = [("--set", text) for text in overrides] + [("--vary", text) for text in varied]
        for option, text in given:
            if text.partition("=")[0].strip() == "seed":
                raise InputError(f"{option} {text}", "a sweep sets the seed itself", "use --seeds")
        count = math.prod(map(len, self.varied.values()))
        if count > MAX_SETTINGS or count * len(self.seeds) > MAX_RUNS:
            cause = f"gives {count} settings and {count * len(self.seeds)} runs"
            raise InputError("--vary", cause, f"the most are {MAX_SETTINGS} and {MAX_RUNS}")

        self.recording = Recording(Path(name)) if is_recording(name) else None
        self.inputs = self.recording.inputs if self.recording else {scenario_file(name)}
        self.settings = [self._load(name, overrides, values) for values in itertools.product(*self.varied.values())]
        self.runs = [Run(setting, seed) for setting in self.settings for seed in self.seeds]

    def label(self, setting: Setting) -> str:
        return ", ".join(f"{key}={value}" for key, value in zip(self.varied, setting.values, strict=True))

    def _load(self, name: str, overrides: Sequence[str], values: tuple[str, ...]) -> Setting:
        assignments = [f"{key}={value}" for key, value in zip(self.varied, values, strict=True)]
        try:
            if self.recording:
                return Setting(values, *self.recording.load([*overrides, *assignments]))
            scenario = load_scenario(name, [*overrides, *assignments])
        except InputError as error:
            source, *rest = error.args
            if (assignment := str(source).removeprefix("--set ")) in assignments:
                raise InputError(f"--vary {assignment}", *rest) from None
            raise
        self.inputs.update(named_files(scenario))
        bundle = pack(scenario)
        return Setting(values, scenario, bundle, hashlib.sha256(zlib.decompress(bundle)).hexdigest()[:16])


def parse_seeds(text: str) -> list[int]:
    seeds: list[int] = []
    for part in text.split(","):
        if not (match := re.fullmatch(r"\s*([0-9]{1,18})\s*(?:\.\.\s*([0-9]{1,18})\s*)?", part)):
            raise InputError("--seeds", f"'{part[:40]}' is no seed or range", "write, for example, 1..20 or 3,7,10..12")
        first, last = int(match[1]), int(match[2] or match[1])
        if last < first:
            raise InputError("--seeds", f"{first}..{last} is empty", "give the lower seed first")
        if len(seeds) + last - first >= MAX_RUNS:
            raise InputError("--seeds", f"names over {MAX_RUNS} seeds", "give fewer")
        seeds += range(first, last + 1)
    return sorted(set(seeds))


def parse_vary(text: str) -> tuple[str, list[str]]:
    key, _, listed = text.partition("=")
    source, fix = f"--vary {text}", "write, for example, --vary network.loss=0,0.3,0.6"
    if (values := items_as_written(listed)) is None:
        raise InputError(source, "its values cannot be told apart", "check the commas, brackets and quotes")
    if not values or not all(key.strip().split(".")):
        raise InputError(source, "is not KEY=A,B", fix)
    return key.strip(), list(dict.fromkeys(values))
