"""The result folder, written as the run goes. docs/results.md defines it."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from covey.agents.diagnoses.findings import Finding
from covey.agents.events import Pose
from covey.agents.world.snapshot import Snapshot
from covey.experiments.planning.plan import Plan
from covey.files.yaml_file import dump_yaml
from covey.fusion.kernels.arrays import Array
from covey.runtime.life import Life
from covey.scenarios.faults.schema import Fault
from covey.scenarios.faults.timetable import SLACK
from covey.simulator.arena import Progress
from covey.simulator.world import Truth

FORMAT = 1
POSE_COLUMNS = "t,x,y,z,qx,qy,qz,qw,vx,vy,vz,cxx,cxy,cxz,cyy,cyz,czz,sigma_rx,sigma_ry,sigma_rz,status,frame"
TRUTH_COLUMNS = "t,x,y,z,qx,qy,qz,qw"
MAX_BUFFERED = 100  # lines per file
MAX_FINDINGS = 10_000  # of all nodes together

_POSE = ",".join(["{:.6f}"] * 4 + ["{:.8f}"] * 4)
_PLACE = "{},{:.6f},{:.6f},{:.6f}"
_POSE_REST = ",".join(["{:.5f}"] * 3 + ["{:.8g}"] * 6 + ["{:.4g}"] * 3)


class PoseRow(NamedTuple):
    """One row of poses/NAME.csv."""

    t: float
    """In scenario time."""
    values: list[float]
    """The numbers that follow `t` in POSE_COLUMNS."""
    status: str
    frame: str

    @property
    def sigma(self) -> float:
        """The position's standard deviation over all three axes: the root of its covariance's trace."""
        xx, _, _, yy, _, zz = self.values[10:16]
        return math.sqrt(xx + yy + zz)


def pose_row(pose: Pose, clock_offset: float) -> PoseRow:
    estimate = pose.estimate
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = estimate.covariance.tolist()
    values = [*estimate.position.tolist(), *estimate.attitude, *estimate.velocity.tolist(), xx, xy, xz, yy, yz, zz]
    return PoseRow(pose.t - clock_offset, values + estimate.attitude_sigma.tolist(), str(estimate.status), pose.frame)


@dataclass
class Tally:
    """One node's figures, over all its lives."""

    lives: int = 0
    steps: int = 0
    late_steps: int = 0
    counters: Counter[str] = field(default_factory=Counter)
    calibration: dict[str, float] = field(default_factory=dict)


def _one_line_each(data: dict[str, Any]) -> str:
    """Return JSON with a line for each key of the first two levels."""

    def line(key: str, value: object, depth: int) -> str:
        if not (isinstance(value, dict) and value and depth == 1):
            return f"{'  ' * depth}{json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
        return f"  {json.dumps(key)}: {{\n" + ",\n".join(line(*item, 2) for item in value.items()) + "\n  }"

    return "{\n" + ",\n".join(line(*item, 1) for item in data.items()) + "\n}\n"


class Results:
    """Collects what a run produces, and writes it to the result folder as the run goes."""

    def __init__(self, folder: Path, plan: Plan, record: bool = True) -> None:
        """Begin the files in `folder`, which `claim_folder` has made ready."""
        self.folder = folder
        self.revise(plan)
        self.recordings = folder / "recording" if record else None
        self.tallies = {name: Tally() for name in plan.nodes}
        self.notes = list(plan.notes)
        self.elapsed = 0.0
        self.worlds: dict[str, Snapshot] = {}
        """Of the agents that lived to the end."""
        self.behaviours: dict[str, dict[str, Any]] = {}
        """What each behaviour has last reported."""
        self.failed: dict[str, str] = {}
        """Why each behaviour that failed did."""
        self.ended_by = ""
        """What broke the run off, if anything did. It begins with the culprit's name."""
        self.tracebacks: dict[str, str] = {}
        """Of each behaviour's first failure."""
        self.findings: dict[tuple[str, str, tuple[str, ...]], tuple[float, Finding]] = {}
        """By node, cause and subjects: when it was first found, and its latest form (an anchor's first)."""
        self.progress: Progress | None = None
        self.after_step: Callable[[float, Life, Counter[str]], None] = lambda *_: None
        """Is shown each life after its step on virtual time, with scenario time and the counters of its link model."""
        self._lines: dict[str, list[str]] = defaultdict(list)
        self._begun: set[str] = set()
        if self.recordings:
            self.recordings.mkdir(exist_ok=True)
        for name, place in plan.true_landmarks.items():
            self._append("truth/landmarks.csv", "id,x,y,z", _PLACE.format(name, *place))

    def revise(self, plan: Plan) -> None:
        """Take the plan that is in force, whose faults may change while the run goes on."""
        self.plan, self._timetable = plan, plan.timetable()
        (self.folder / "scenario.yaml").write_text(dump_yaml(plan.settings.model_dump(mode="json")), encoding="utf-8")

    def add_pose(self, name: str, row: PoseRow) -> None:
        pose = _POSE.format(self.plan.epoch + row.t, *row.values[:7])
        self._append(
            f"poses/{name}.csv", POSE_COLUMNS, f"{pose},{_POSE_REST.format(*row.values[7:])},{row.status},{row.frame}"
        )
        self._append(f"poses/{name}.tum", "", pose.replace(",", " "))

    def add_truth(self, names: Sequence[str], truth: Truth) -> None:
        self.progress = truth.progress
        for name, pose in zip(names, truth.poses.tolist(), strict=True):
            line = _POSE.format(truth.t, *pose)
            self._append(f"truth/{name}.csv", TRUTH_COLUMNS, line)
            self._append(f"truth/{name}.tum", "", line.replace(",", " "))
        for name, place in truth.targets.items():
            self._append(f"truth/targets/{name}.csv", "t,x,y,z", _PLACE.format(f"{truth.t:.6f}", *place))

    def add_track(self, name: str, truth: Array) -> None:
        """Add recorded truth, as rows of t, position and perhaps a quaternion, in the input's own time."""
        columns = truth.shape[1]
        header, line = (",".join(text.split(",")[:columns]) for text in (TRUTH_COLUMNS, _POSE))
        for row in truth.tolist():
            self._append(f"truth/{name}.csv", header, line.format(*row))
            if name in self.plan.nodes:  # TUM has no way to leave an attitude out
                self._append(f"truth/{name}.tum", "", _POSE.format(*row, 0, 0, 0, 1).replace(",", " "))

    def count_steps(self, name: str, taken: int, late: int) -> None:
        self.tallies[name].steps += taken
        self.tallies[name].late_steps += late

    def end_life(self, name: str, counters: Counter[str], calibration: dict[str, float]) -> None:
        tally = self.tallies[name]
        tally.lives += 1
        tally.counters += counters
        tally.calibration = calibration

    def add_world(self, name: str, world: Snapshot | None) -> None:
        if world is not None:
            self.worlds[name] = world
            (self.folder / "world").mkdir(exist_ok=True)
            (self.folder / "world" / f"{name}.json").write_text(_one_line_each(world), encoding="utf-8")

    def add_behaviour(self, name: str, t: float, report: dict[str, Any]) -> None:
        if "error" in report and "traceback" in report:
            self.tracebacks.setdefault(name, report["traceback"])
        if report:  # a restart must not wipe out the traceback of an earlier life
            self.behaviours[name] = report | ({"traceback": self.tracebacks[name]} if name in self.tracebacks else {})
        if "error" in report and name not in self.failed:
            culprit = "estimator" if report.get("failed") == "estimator" else "behaviour"
            self.failed[name] = f"{name} stopped at {t:.1f} s, for its {culprit} failed: {report['error']}"

    def add_findings(self, name: str, t: float, findings: Sequence[Finding]) -> None:
        for finding in findings:
            key = name, finding.cause, finding.subjects
            if key not in self.findings:
                if len(self.findings) < MAX_FINDINGS:
                    self.findings[key] = t, finding
            elif "error" not in finding.values:  # an anchor's error fades once it is put back
                self.findings[key] = self.findings[key][0], finding

    def faults_at_the_end(self) -> list[Fault]:
        """List the faults that acted on the last step."""
        return self._timetable.active(self.elapsed - 2 * SLACK)

    def living(self) -> list[str]:
        """List the agents that are running, or will be again."""
        gone = {
            name
            for fault in self._timetable.active(self.elapsed)
            if fault.end > self.plan.duration
            for name in fault.kill or ()
        }
        return [name for name, node in self.plan.nodes.items() if not node.is_anchor and name not in gone]

    def mission_is_over(self) -> bool:
        """Return whether every living agent has arrived, or has done all that it can."""
        if not self.progress:
            return False
        return all(
            name in self.progress.arrived or self.behaviours.get(name, {}).get("finding") for name in self.living()
        )

    def flush(self) -> None:
        for file in self._lines:
            self._write(file)

    def write_report(self, report: dict[str, Any]) -> None:
        (self.folder / "report.json").write_text(json.dumps(report, indent=2, allow_nan=False) + "\n", encoding="utf-8")

    def _append(self, file: str, header: str, line: str) -> None:
        lines = self._lines[file]
        if file not in self._begun:
            self._begun.add(file)
            (self.folder / file).parent.mkdir(parents=True, exist_ok=True)
            lines += [header] if header else []
        lines.append(line)
        if len(lines) >= MAX_BUFFERED:
            self._write(file)

    def _write(self, file: str) -> None:
        lines, self._lines[file] = self._lines[file], []
        with (self.folder / file).open("a", encoding="utf-8", newline="") as opened:
            opened.write("".join(f"{line}\n" for line in lines))
