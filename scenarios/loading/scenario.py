"""Reads a scenario, by its file or its name, and completes it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from covey.files.errors import InputError
from covey.files.settings import placing_errors, validate
from covey.files.wording import suggest
from covey.files.yaml_file import Document, read_yaml
from covey.scenarios.loading.mission import with_mission_completed
from covey.scenarios.loading.own_code import with_code_found
from covey.scenarios.loading.physics import fit_for_physics
from covey.scenarios.schema import Scenario

LIBRARY = Path(__file__).parents[1] / "library"


def shipped() -> list[str]:
    return sorted(path.stem for path in LIBRARY.glob("*.yaml"))


def scenario_file(name: str) -> Path:
    """Return the file that `name` stands for: a path, or a scenario that ships with the package."""
    path = Path(name)
    if name in shipped() and not path.is_file():
        path = LIBRARY / f"{name}.yaml"
    elif path.is_dir():
        raise InputError(path, "is a folder", "give a scenario file, or use covey replay for recorded data")
    elif not path.exists():
        raise InputError(path, "is neither a file nor a shipped scenario", suggest(name, shipped()))
    return path


def load_scenario(name: str, overrides: Sequence[str] = ()) -> Scenario:
    path = scenario_file(name)
    document = read_yaml(path)
    document.data.setdefault("name", path.stem[:100])
    return _of_document(document, overrides, path.parent)


def scenario_from(keys: dict[str, Any], overrides: Sequence[str] = ()) -> Scenario:
    """Make a scenario from the keys of a file, which it takes over. Paths count from the working directory."""
    return _of_document(Document("the scenario", keys), overrides, Path())


def _of_document(document: Document, overrides: Sequence[str], folder: Path) -> Scenario:
    for override in overrides:
        document.override(override)
    scenario = validate(document, Scenario)
    # A path that was given with --set counts from where the user stands, if it leads anywhere from there.
    if (
        scenario.mission
        and document.origins.get(("mission", "map"), ("",))[0].startswith("--set")
        and Path(scenario.mission.map).exists()
    ):
        document.data["mission"]["map"] = str(Path(scenario.mission.map).resolve())
        scenario = validate(document, Scenario)
    with placing_errors(document):
        return completed(scenario, folder)


def completed(scenario: Scenario, folder: Path) -> Scenario:
    """Return the scenario with paths that no longer depend on `folder`, or raise SettingError or InputError."""
    return with_mission_completed(with_code_found(fit_for_physics(scenario), folder), folder)
