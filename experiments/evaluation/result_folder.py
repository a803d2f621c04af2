"""Tells which files in a result folder are covey's own, so that `--overwrite` replaces those and no others."""

import contextlib
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from covey.files.folders import Contents, check_replaceable, making, read_json, remove_written

FILES = ("report.json", "report.html", "history.msgpack", "mission.png", "scenario.yaml", "site.json", "export.mcap")
SUBFOLDERS = {
    "poses": r"{node}\.(csv|tum)",
    "smoothed": r"{node}\.(csv|tum)",
    "truth": r"{node}\.(csv|tum)|landmarks\.csv",
    "truth/targets": r"t\d+\.csv",
    "recording": r"{node}\.\d+\.(mcap|part)",
    "logs": r"({node}|_world)\.log",
    "export": r"(ranges|anchors|antennas|cmd_vel|gyro|scans|start|truth|landmarks)\.csv|covey\.yaml",
    "world": r"{node}\.json",
}
"""The pattern of the files that a run, or `covey smooth` or `covey export` after it, writes into each."""


def claim_folder(folder: Path, overwrite: bool, nodes: Collection[str] = (), inputs: Iterable[Path] = ()) -> None:
    """Make the folder ready for a run of `nodes`, or raise InputError and leave it as it is."""
    with making(folder):
        earlier = _earlier_result(folder)
        check_replaceable(folder, "result", earlier, _contents(nodes), inputs, overwrite)
        remove_written(folder, earlier)
        (folder / "poses").mkdir(parents=True, exist_ok=True)


def _contents(nodes: Iterable[str]) -> Contents:
    node = f"({'|'.join(map(re.escape, nodes))})"
    return Contents(FILES, {name: pattern.format(node=node) for name, pattern in SUBFOLDERS.items()})


def _earlier_result(folder: Path) -> Contents | None:
    """Return what an earlier run wrote here, or None if there was none. Names of files alone prove nothing."""
    report, site = read_json(folder / "report.json"), read_json(folder / "site.json")
    with contextlib.suppress(KeyError, TypeError):
        if report.keys() >= {"format", "covey", "outcome"}:
            return _contents(report["nodes"])
        if site.keys() >= {"format", "walls"}:  # a killed run has no report to name its nodes
            own = [*folder.glob("poses/*.tum"), *folder.glob("recording/*.*.mcap")]
            simulated = [path for path in folder.glob("*/r*.*") if re.fullmatch(r"r\d+", path.stem)]
            return _contents({*site["anchors"], *(path.name.partition(".")[0] for path in own + simulated)})
    return None
