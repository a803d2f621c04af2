"""A finished run, as Python sees it."""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covey.experiments.evaluation.results import FORMAT
from covey.files.errors import InputError, check_format
from covey.files.folders import read_json

TEXT_COLUMNS = ("status", "frame")
REMAKE = "make the result again, as with covey replay"

Track = NDArray[np.void]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The figures and tracks of one run. All of it is in memory, so it outlives its folder and can be pickled."""

    report: dict[str, Any]
    """All of report.json."""
    poses: dict[str, Track]
    """Each agent's estimates, as a structured array with the columns of poses/NAME.csv."""
    truth: dict[str, Track]
    """Each agent's true track where that is known, with the columns of truth/NAME.csv."""
    folder: Path | None
    """Where its files are, or None if none were kept."""

    @property
    def passed(self) -> bool:
        """Whether the run went to its end and met every `expect`."""
        return has_passed(self.report)

    @property
    def metrics(self) -> dict[str, float]:
        """The metrics by name. One that could not be measured is left out."""
        return dict(self.report["metrics"])

    @property
    def notes(self) -> list[str]:
        """What was skipped, and what went wrong."""
        return list(self.report["notes"])

    @property
    def diagnoses(self) -> list[dict[str, Any]]:
        """What the nodes found wrong with their inputs, each with its `kind`, `subjects` and `text`."""
        return list(self.report.get("diagnoses", ()))

    def __repr__(self) -> str:
        report = self.report
        verdict = report["outcome"] if report["outcome"] != "done" else "passed" if self.passed else "failed"
        error = f", position_rmse {self.metrics['position_rmse']:.3g} m" if "position_rmse" in self.metrics else ""
        return f"<covey.Result {report['name']!r}: {verdict} after {report['duration']:g} s{error}>"


def has_passed(report: dict[str, Any]) -> bool:
    return report["outcome"] == "done" and all(expectation["passed"] for expectation in report["expectations"])


def load(folder: str | os.PathLike[str]) -> Result:
    """Open the result folder of an earlier run. It runs no code that the folder names."""
    folder = Path(folder).expanduser()
    path = folder / "report.json"
    if not path.exists():
        if (folder / "site.json").exists():
            raise InputError(folder, "is of a run that has not ended", "wait for it, or replay it if it was killed")
        cause = "holds no result" if folder.exists() else "does not exist"
        raise InputError(folder, cause, "name a folder that covey run, sim or replay made")
    report = read_json(path)
    if isinstance(report.get("format"), int):
        check_format(path, report["format"], FORMAT)
    if report.get("command") == "merge":
        raise InputError(folder, "is the result of a merge, which has no tracks", "read its report.json")
    kinds = {"name": str, "outcome": str, "metrics": dict, "nodes": dict, "expectations": list, "notes": list}
    if not all(isinstance(report.get(key), kind) for key, kind in kinds.items()):
        raise InputError(path, "is damaged, or cannot be read", REMAKE)
    return Result(report, _tracks(folder / "poses", report), _tracks(folder / "truth", report), folder)


def _tracks(folder: Path, report: dict[str, Any]) -> dict[str, Track]:
    files = {path.stem: path for path in folder.glob("*.csv")}
    return {name: _read_track(files[name]) for name in report["nodes"] if name in files}


def _read_track(path: Path) -> Track:
    try:
        with path.open(encoding="utf-8") as file, warnings.catch_warnings(action="ignore"):  # it may have no rows
            columns = file.readline().strip().split(",")
            kinds = [(name, object if name in TEXT_COLUMNS else float) for name in columns]
            rows = np.loadtxt(file, np.dtype(kinds), delimiter=",", comments=None, ndmin=1)
    except OSError as error:
        raise InputError(path, f"cannot be read: {error.strerror}") from None
    except ValueError:
        raise InputError(path, "is damaged", REMAKE) from None
    # Text of a fixed width, so that np.save needs no pickle.
    return rows.astype([(name, rows[name].astype(str).dtype if kind is object else kind) for name, kind in kinds])
