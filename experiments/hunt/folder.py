"""What a hunt leaves: a row for each run, and the scenario that fails."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from covey.experiments.hunt.search import Case
from covey.experiments.trials.spreadsheet import csv_line
from covey.experiments.trials.trial import Outcome
from covey.files.folders import Contents, begins_with, check_replaceable, making, remove_written
from covey.files.wording import printable
from covey.files.yaml_file import dump_yaml, flow_yaml
from covey.scenarios.faults.schema import Fault
from covey.scenarios.schema import FORMAT, Scenario

TRIES, FOUND, MINIMAL = "tries.csv", "found.yaml", "minimal.yaml"
HEADING = "# Under covey sim, this fails: "


class HuntFolder:
    """The files of a hunt, written as it goes."""

    def __init__(self, folder: Path, scenario: Scenario, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
        self.path, self._metrics = folder, list(scenario.expect)
        with making(folder):
            earlier = None
            if begins_with(folder / TRIES, "stage,outcome,"):
                earlier = Contents([TRIES, *(name for name in (FOUND, MINIMAL) if begins_with(folder / name, HEADING))])
            check_replaceable(folder, "hunt", earlier, Contents([TRIES, FOUND, MINIMAL]), inputs, overwrite)
            folder.mkdir(parents=True, exist_ok=True)
            remove_written(folder, earlier)
            self._append(["stage", "outcome", *self._metrics, "why", "faults"])

    def add_run(self, stage: str, case: Case, outcome: Outcome) -> None:
        faults = f"[{', '.join(map(as_written, case.faults))}]"
        self._append([stage, outcome.verdict, *map(outcome.metrics.get, self._metrics), outcome.why, faults])

    def write_scenario(self, name: str, scenario: Scenario, outcome: Outcome) -> None:
        """Write only the keys that the user wrote. The paths are absolute, so the file runs from any folder."""
        settings = {"format": FORMAT, "seed": scenario.seed} | scenario.model_dump(mode="json", exclude_unset=True)
        settings.pop("faults", None)
        faults = "".join(f"\n  - {as_written(fault)}" for fault in scenario.faults) or " []"
        text = f"{HEADING}{printable(outcome.why)}\n{dump_yaml(settings)}faults:{faults}\n"
        (self.path / name).write_text(text, encoding="utf-8")

    def _append(self, cells: list[object]) -> None:
        with (self.path / TRIES).open("a", encoding="utf-8", errors="backslashreplace", newline="") as file:
            file.write(csv_line(cells))


def as_written(fault: Fault) -> str:
    """Write a fault on one line, as in a scenario file."""
    keys = fault.model_dump(mode="json", exclude_unset=True)
    for key in (fault.kind, "from", "to"):
        if isinstance(names := keys.get(key), list) and len(names) == 1 and isinstance(names[0], str):
            keys[key] = names[0]
    return flow_yaml(_without_points(keys))


def _without_points(value: Any) -> Any:
    """Turn whole numbers into integers, as a person would write them."""
    if isinstance(value, dict):
        return {key: _without_points(part) for key, part in value.items()}
    if isinstance(value, list):
        return list(map(_without_points, value))
    return int(value) if isinstance(value, float) and value.is_integer() else value
