"""Replay of covey's own recordings: exactly as it went, or afresh from the samples with other settings."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from covey.agents.events import Pose, Tick
from covey.agents.settings import NodeSettings
from covey.experiments.evaluation.results import Results, pose_row
from covey.experiments.evaluation.scoring.poses import read_true_landmarks, read_truth
from covey.experiments.planning.plan import Plan
from covey.experiments.runners.crashes import blaming
from covey.experiments.runners.replay.gathered import Stretch, gather, open_recordings
from covey.experiments.runners.replay.named_code import refuse_named_code
from covey.experiments.runners.replay.source import RecordedSource, Stream
from covey.experiments.runners.virtual_time import run_virtual
from covey.files.errors import InputError
from covey.files.folders import read_json
from covey.files.settings import placing_errors, validate
from covey.files.wording import suggest
from covey.files.yaml_file import Document, read_yaml
from covey.runtime.life import Life, RecordedLife
from covey.scenarios.schema import MAX_DURATION, RunSettings, Scenario
from covey.sensors.samples import Sample, at_time

NODE_KEYS = ("seed", "motion", "noise", "filter", "world", "mapping")
SETTABLE = RunSettings.model_fields.keys() - {"landmarks"}
MAX_LISTED = 10  # missing recordings that a note names
MAX_LIVES = 100_000  # of one node, that a report is believed about

Recorded = RecordedLife | Stretch


def is_result(folder: Path) -> bool:
    return (folder / "scenario.yaml").is_file()


def open_result(folder: Path, overrides: Sequence[str]) -> "ResultReplay":
    paths = sorted((folder / "recording").glob("*.mcap"))
    if not paths:
        raise InputError(folder, "holds no recordings", "make the result again, without --no-record")
    notes: list[str] = []
    if not (lives := list(open_recordings(paths, notes))):
        raise InputError(folder, "holds no recording that can be read", notes[0])
    document = read_yaml(folder / "scenario.yaml")
    if missing := _missing_recordings(folder, document, paths):
        more = f" and {len(missing) - MAX_LISTED} more" if len(missing) > MAX_LISTED else ""
        notes.append(f"the replay goes without recordings that are missing: {', '.join(missing[:MAX_LISTED])}{more}")
    return ResultReplay(folder, lives, document, overrides, notes)


def _missing_recordings(folder: Path, document: Document, paths: Sequence[Path]) -> list[str]:
    """Name the files of the lives that the report counts. With no report, name the nodes that have no file."""
    try:
        nodes = read_json(folder / "report.json")["nodes"]
        lives = {name: min(int(node["lives"]), MAX_LIVES) for name, node in nodes.items()}
    except (KeyError, TypeError, ValueError, AttributeError):
        lives = dict.fromkeys([path.stem for path in folder.glob("poses/*.tum")], 1)
        if "agents" in document.data:
            scenario = validate(document, Scenario)
            lives |= dict.fromkeys([*scenario.anchors, *scenario.agents.names], 1)
    expected = (f"{name}.{number + 1}.mcap" for name, count in lives.items() for number in range(count))
    present = {path.name for path in paths}
    return [name for name in expected if name not in present]


def open_gathered(folder: Path, overrides: Sequence[str]) -> "ResultReplay":
    """Open the recordings of `covey node`, from any number of robots."""
    lives, notes = gather(folder)
    node = min(lives, key=lambda life: life.birth.node.is_anchor).birth.node
    duration = max(life.ended - life.birth.clock_offset for life in lives)
    keys = {"name": folder.resolve().name[:100], "duration": min(duration, MAX_DURATION)}
    document = Document(str(folder), keys | node.model_dump(mode="json", include=set(NODE_KEYS)))
    return ResultReplay(folder, lives, document, overrides, notes)


class ResultReplay:
    """Replays recorded lives: step for step as they went, or, with overrides, afresh from their samples."""

    def __init__(
        self, folder: Path, lives: Sequence[Recorded], document: Document, overrides: Sequence[str], notes: list[str]
    ) -> None:
        self._lives = sorted(lives, key=_order)
        for life in self._lives:
            refuse_named_code(folder, {"method": life.birth.node.filter.method}, overrides)
        self._damaged: list[Recorded] = []
        model = Scenario if "agents" in document.data else RunSettings
        faults_before = validate(document, model).faults
        for override in overrides:
            if (key := _top_key(override)) not in SETTABLE:
                raise InputError(f"--set {override}", f"a replay cannot set '{key}'", suggest(key, SETTABLE))
            document.override(override)
        settings = validate(document, model)

        nodes: dict[str, NodeSettings] = {}
        for life in self._lives:
            # The robots have been driven already, and opening a result must not run the code that it names.
            life.birth = life.birth.model_copy(update={"node": life.birth.node.model_copy(update={"behaviour": None})})
            nodes.setdefault(life.birth.node.name, _with(life.birth.node, overrides))
        self.plan = Plan(
            settings,
            nodes,
            settings.duration or MAX_DURATION,
            self._lives[0].birth.epoch,
            notes,
            true_landmarks=read_true_landmarks(folder, nodes),
        )
        self._targets = {
            f"targets/{path.stem}": read_truth(path) for path in (folder / "truth" / "targets").glob("*.csv")
        }
        truth_files = {name: folder / "truth" / f"{name}.csv" for name in nodes}
        self._truth = {name: read_truth(path) for name, path in truth_files.items() if path.exists()}

        self._source = None
        if overrides:
            with placing_errors(document):
                anchors = next(iter(nodes.values())).anchors
                new_faults = [fault for fault in settings.faults if fault not in faults_before]
                if model is RunSettings:
                    settings.check_faults(nodes.keys() - anchors.keys(), anchors)
                self._source = RecordedSource(
                    self.plan, {name: self._samples(name) for name in nodes}, self._truth, new_faults
                )

    def run(self, results: Results, progress: Callable[[float], None]) -> None:
        for name, truth in (self._truth | self._targets).items():
            results.add_track(name, truth)
        if self._source is not None:
            run_virtual(self.plan, self._source, results, progress)
        else:
            for done, recorded in enumerate(self._lives):
                for t in self._relive(recorded, results):
                    progress((done * self.plan.duration + t) / len(self._lives))
        results.notes[:0] = [
            f"{one.file_name} is cut short or damaged, and was replayed as far as it goes" for one in self._damaged
        ]

    def _relive(self, recorded: Recorded, results: Results) -> Iterator[float]:
        """Replay one life, and yield the scenario time of each step."""
        birth, name = recorded.birth, recorded.birth.node.name
        with contextlib.closing(Life(birth, results.recordings)) as life:
            for now, events in recorded.steps():
                with blaming(name):
                    actions = life.take(now, events)
                for action in actions:
                    if isinstance(action, Pose):
                        results.add_pose(name, pose_row(action, birth.clock_offset))
                results.count_steps(name, taken=isinstance(events[-1], Tick), late=0)
                results.add_findings(name, events[-1].t - birth.clock_offset, life.node.health.findings)
                results.after_step(events[-1].t - birth.clock_offset, life, Counter())
                results.elapsed = max(results.elapsed, round(events[-1].t - birth.clock_offset, 6))
                yield now - birth.clock_offset
        results.end_life(name, life.node.counters, life.node.calibration())
        if birth.number == max(other.birth.number for other in self._lives if other.birth.node.name == name):
            killed = self.plan.timetable().striking(self.plan.duration, "kill", name)
            results.add_world(name, None if killed else life.snapshot())
        if not recorded.complete:
            self._damaged.append(recorded)

    def _samples(self, name: str) -> Stream:
        for life in self._lives:
            if life.birth.node.name == name:
                offset = life.birth.clock_offset
                for _, events in life.steps():
                    for event in events:
                        if isinstance(event, Sample):
                            yield event.t - offset, at_time(event, event.t - offset)
                if not life.complete:
                    self._damaged.append(life)


def _order(life: Recorded) -> tuple[bool, int, str, int]:
    node = life.birth.node
    return not node.is_anchor, len(node.name), node.name, life.birth.number


def _top_key(override: str) -> str:
    return override.partition("=")[0].strip().partition(".")[0]


def _with(node: NodeSettings, overrides: Sequence[str]) -> NodeSettings:
    document = Document(node.name, node.model_dump(mode="json"))
    for override in overrides:
        if _top_key(override) in NODE_KEYS:
            document.override(override)
    if document.data["mapping"] is not None and document.data["world"] is None:
        document.data["world"] = {}
    return validate(document, NodeSettings)
