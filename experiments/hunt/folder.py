"""What a hunt leaves: a row for each run, and the scenario that fails."""

from pathlib import Path
from typing import Any

from covey.experiments.hunt.search import Case
from covey.experiments.trials.spreadsheet import csv_line
from covey.experiments.trials.trial import Outcome
from covey.files.folders import check_folder, making, remove_from
from covey.files.wording import printable
from covey.files.yaml_file import dump_yaml
from covey.scenarios.faults.schema import Fault
from covey.scenarios.schema import FORMAT, Scenario

TRIES, FOUND, MINIMAL = "tries.csv", "found.yaml", "minimal.yaml"


class HuntFolder:
    def __init__(self, folder: Path, scenario: Scenario, overwrite: bool) -> None:
        self.path, self._metrics = folder, list(scenario.expect)
        check_folder(folder, "hunt", [TRIES], overwrite)
        with making(folder):
            folder.mkdir(parents=True, exist_ok=True)
            remove_from(folder, (TRIES, FOUND, MINIMAL))
            self._append(["stage", "outcome", *self._metrics, "why", "faults"])

    def add_run(self, stage: str, case: Case, outcome: Outcome) -> None:
        faults = f"[{', '.join(map(as_written, case.faults))}]"
        self._append([stage, outcome.verdict, *map(outcome.metrics.get, self._metrics), outcome.why, faults])

    def write_scenario(self, name: str, scenario: Scenario, outcome: Outcome) -> None:
        """With the keys that were written, and no others. Its paths are absolute, so it runs from any folder."""
        settings = {"format": FORMAT, "seed": scenario.seed} | scenario.model_dump(mode="json", exclude_unset=True)
        settings.pop("faults", None)
        faults = "".join(f"\n  - {as_written(fault)}" for fault in scenario.faults) or " []"
        text = f"# Under covey sim, this fails: {printable(outcome.why)}\n{dump_yaml(settings)}faults:{faults}\n"
        (self.path / name).write_text(text, encoding="utf-8")

    def _append(self, cells: list[object]) -> None:
        with (self.path / TRIES).open("a", encoding="utf-8", errors="backslashreplace", newline="") as file:
            file.write(csv_line(cells))


def as_written(fault: Fault) -> str:
    """On one line, as in a scenario file."""
    keys = fault.model_dump(mode="json", exclude_unset=True)
    for key in (fault.kind, "from", "to"):
        if isinstance(names := keys.get(key), list) and len(names) == 1 and isinstance(names[0], str):
            keys[key] = names[0]
    return _flow(keys)


def _flow(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow(part)}" for key, part in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flow, value)) + "]"
    # The library knows which names need quotes, such as 007 and null.
    whole = isinstance(value, float) and value.is_integer()
    return dump_yaml({"_": int(value) if whole else value}).strip()[len("{_: ") : -1]
