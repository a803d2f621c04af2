"""The report of `covey merge`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from covey.viewer import colours
from covey.viewer.report import document

COLUMNS = ("poses", "poses_merged", "links_kept", "links_rejected")


def write_merge_report(folder: Path, report: dict[str, Any], verdict: str, remarks: Sequence[str]) -> None:
    metrics = report["metrics"]
    facts = [
        ("links", f"{metrics['links_kept']} kept, {metrics['links_rejected']} rejected"),
        ("chi²", f"{metrics['chi_squared']:.6g}, with {metrics['degrees_of_freedom']} degrees of freedom"),
    ]
    colour = colours.WARNING if report["untied"] or report["ambiguous"] or not report["converged"] else colours.GOOD
    rows = [[name, *(str(robot[key]) for key in COLUMNS)] for name, robot in report["robots"].items()]
    headings = ["robot", *(key.replace("_", " ") for key in COLUMNS)]
    document.write_document(
        folder,
        f"merge: {verdict}",
        document.header("merge", verdict, colour, document.facts(facts), document.notes(remarks)),
        document.section("Tracks", document.picture(folder / "merge.png", "the tracks before and after the merge")),
        document.section("Robots", document.wide_table(headings, rows, range(1, 5))),
    )
