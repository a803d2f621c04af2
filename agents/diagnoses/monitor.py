"""Keeps what one node knows of its own health, and decides when the slower checks are worth their time."""

import contextlib
import math
from collections import Counter, deque
from typing import Any

import numpy as np

from covey.agents.diagnoses.findings import Diagnosis, Finding, worded
from covey.agents.neighbours import Neighbours
from covey.agents.settings import NodeSettings
from covey.fusion.diagnosis.anchors import Past
from covey.fusion.diagnosis.checks import examine
from covey.fusion.diagnosis.epochs import resample
from covey.fusion.diagnosis.fit import load_kernel
from covey.fusion.diagnosis.signals.trace import Trace
from covey.fusion.diagnosis.symptoms import Cause, Symptom
from covey.fusion.filter.ambiguity import hypotheses
from covey.fusion.filter.methods import Method
from covey.fusion.filter.pose_filter import PoseFilter
from covey.fusion.filter.state import ENSEMBLE_SIZE, VELOCITY, Estimate, Motion, PositionBelief, Status, free_axes
from covey.fusion.kernels.arrays import Records
from covey.sensors.samples import Command

HOLD = 15.0  # s for which a finding outlasts its evidence
PATIENCE = {Cause.AMBIGUOUS: 10.0}  # s for which a cause holds before it is said
BREAK = 1.5  # s without it, after which that time begins again
PERIOD = 3.0  # s between two examinations, while something seems wrong; twice that once it has a name
FIRST_ROUTINE = 26.0  # s to the first, while nothing does
ROUTINE = {"planar": 29.0, "free": 120.0}  # s between two; the filter may hide a ground robot's wrong odometry
BLOCKED_MEMORY = 300.0  # s for which a blocked path makes long ranges suspect of being another
SLIP_PERIOD = 1.95  # s between two looks at the filter
SLIP_SAMPLES, MIN_SLIPS = 30, 3  # looks that are kept, and those with slip that make a finding
SURE_SLIP = 0.9  # the probability from which a look counts
COMMAND_HOLDS = 1.0  # s
MAX_FINDINGS = 32
MISFIT_MEMORY = 60.0  # s for which a pose stays wide, for a wrong survey fits from some places by chance
# A position's error over its ranges' misfit. The fix takes up most of a wrong anchor, and with one spare nearly all.
MISFIT_LEVERAGE, LONE_MISFIT_LEVERAGE = 3.0, 10.0

_GROSS = Cause.ANCHORS_MAYBE_SWAPPED, Cause.RANGE_UNIT
_NOWHERE = PositionBelief(np.full(3, np.nan), np.zeros(3), np.zeros((3, 3)), np.zeros((3, ENSEMBLE_SIZE)), 0.0)


class HealthMonitor:
    """Is shown each step, before the filter and after it, and keeps the findings that hold."""

    def __init__(self, settings: NodeSettings, neighbours: Neighbours, counters: Counter[str]) -> None:
        self._settings, self._neighbours, self._counters = settings, neighbours, counters
        self._places = np.reshape(list(settings.anchors.values()), (-1, 3)).astype(float)
        self._trace = Trace(len(self._places))
        self._belief = _NOWHERE
        self._now = self._next_look = self._next_slip = -math.inf
        self._slips: deque[bool] = deque(maxlen=SLIP_SAMPLES)
        self._routine: float | None = None
        self._is_suspect = self._has_invalid = self._has_symptoms = self._may_rest = False
        self._misplaced: frozenset[int] = frozenset()
        self._unmended = 0.0, -math.inf
        """The sigma that a fault of the anchors gives the position, and when that was last found."""
        self._blocked_at: dict[int, float] = {}
        self._held: dict[tuple[Cause, tuple[str, ...]], tuple[float, float, Finding]] = {}
        """When each finding was first made, when last, and its latest form."""
        self.findings: tuple[Finding, ...] = ()
        self.command: Command | None = None
        """The newest velocity command."""

    def diagnoses(self) -> list[Diagnosis]:
        return worded(self.findings)

    def screen(self, t: float, motion: Motion, ranges: Records) -> Records:
        """Return the ranges that the filter may use: none that is false, nor to an anchor that is set aside."""
        self._now, command = t, self.command
        rate = float(command.w[2]) if command and t - command.t < COMMAND_HOLDS else math.nan
        usable, invalid = self._trace.add(t, motion, rate, self._belief, ranges)
        if usable is not ranges:
            self._has_invalid = self._has_invalid or invalid > 0
            self._counters += Counter(ranges_invalid=invalid, ranges_set_aside=len(ranges) - len(usable) - invalid)
        return usable

    def qualify(self, estimate: Estimate) -> Estimate:
        """Widen an estimate that rests on anchors which do not fit. If it may be far off, it is `ambiguous`."""
        sigma, found_at = self._unmended
        if self._now - found_at > MISFIT_MEMORY:
            return estimate
        free = np.delete(free_axes(self._settings.motion == "planar"), VELOCITY)
        wider = hypotheses.at(estimate.position, estimate.attitude, np.diag(sigma**2 * free[:3]))
        is_far = sigma > hypotheses.FAR and estimate.status is Status.TRACKING
        status = Status.AMBIGUOUS if is_far else estimate.status
        return hypotheses.covering(estimate, wider, free)._replace(status=status)

    def observe(self, estimate: Estimate, method: Method) -> None:
        """Take the step's result, and revise the findings if that is due."""
        self._belief = estimate.belief
        self._is_suspect = self._is_suspect or self._trace.is_suspect
        if self._now >= self._next_slip:
            self._follow_slip(estimate, method)
        if self._now < self._next_look:
            return
        self._next_look = self._now + PERIOD
        if self._routine is None:
            self._routine = self._now + FIRST_ROUTINE
            load_kernel()
        elif self._may_rest:
            self._may_rest = False
        elif self._is_suspect or self._has_symptoms or self._now >= self._routine:
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):  # as on absurd ranges
                self._examine(method)
            if self._now >= self._routine:
                self._routine = self._now + ROUTINE[self._settings.motion]
        if self._has_invalid:
            self._name_invalid_ranges()
        self._is_suspect = self._has_invalid = False
        if self._held:
            self._held = {key: held for key, held in self._held.items() if self._now - held[1] < HOLD}
            self.findings = tuple(
                one for first, last, one in self._held.values() if last - first >= PATIENCE.get(one.cause, 0.0)
            )

    def note(self, cause: Cause, **values: Any) -> None:
        """Take a finding about this node from another of its parts, which repeats it for as long as it holds."""
        key = cause, (self._settings.name,)
        if (held := self._held.get(key)) and self._now - held[1] > BREAK and held[1] - held[0] < PATIENCE.get(cause, 0):
            del self._held[key]
        self._hold(Finding(*key, values))

    def _hold(self, finding: Finding) -> None:
        if (key := finding[:2]) in self._held or len(self._held) < MAX_FINDINGS:
            self._held[key] = self._held.get(key, (self._now,))[0], self._now, finding

    def _examine(self, method: Method) -> None:
        steps, learnt = self._trace.steps(), method.calibration()
        epochs = resample(self._trace.ranges(), steps, self._places, self._settings.motion == "planar")
        calibration = np.array([learnt.get("range_scale", 0.0), learnt.get("range_offset", 0.0)])
        blocked = frozenset(link for link, t in self._blocked_at.items() if self._now - t < BLOCKED_MEMORY)
        past = Past(self._misplaced, blocked)
        symptoms = examine(epochs, steps, complex(*self._settings.antenna[:2]), calibration, past)
        self._has_symptoms = self._may_rest = bool(symptoms)
        self._misplaced = frozenset(one.links[0] for one in symptoms if one.cause is Cause.ANCHOR_MOVED)
        self._blocked_at |= {one.links[0]: self._now for one in symptoms if one.cause is Cause.NLOS}
        aside = sorted(self._misplaced) or [
            link for one in symptoms if one.cause is Cause.ANCHORS_SWAPPED for link in one.links
        ]
        can_spare = epochs is not None and len(epochs.links) - len(aside) > epochs.dimensions
        self._trace.set_aside(aside if can_spare else [])
        leverage = MISFIT_LEVERAGE if epochs and len(epochs.links) > epochs.dimensions + 1 else LONE_MISFIT_LEVERAGE
        for symptom in symptoms:
            self._take(symptom)
            if symptom.cause is Cause.ANCHORS_DO_NOT_FIT:
                self._unmended = leverage * abs(symptom.values["error"]), self._now
            elif symptom.cause in _GROSS or (symptom.cause is Cause.ANCHORS_SWAPPED and not can_spare):
                self._unmended = float(np.linalg.norm(self._places.std(axis=0))), self._now

    def _follow_slip(self, estimate: Estimate, method: Method) -> None:
        """Count the times at which the filter believes that the wheels slip, if it models that.

        Among blocked paths it also blames the wheels for errors that the ranges have made, so nothing is said there.
        """
        self._next_slip = self._now + SLIP_PERIOD
        if any(self._now - t < HOLD for t in self._blocked_at.values()):
            self._slips.clear()
        elif estimate.status is Status.TRACKING and isinstance(method, PoseFilter):
            self._slips.append(method.health().slip > SURE_SLIP)
            if self._slips[-1] and (count := sum(self._slips)) >= MIN_SLIPS:
                self.note(Cause.SLIP, share=count / len(self._slips))

    def _name_invalid_ranges(self) -> None:
        for cause, field in ((Cause.ZERO_RANGES, "zero_at"), (Cause.FROZEN_RANGES, "frozen_at")):
            for link in np.flatnonzero(self._trace.streams[field].max(axis=1) > self._now - PERIOD - 1).tolist():
                self._take(Symptom(cause, (link,)))

    def _take(self, symptom: Symptom) -> None:
        names = {link: name for name, link in self._neighbours.links.items()}
        subjects = (
            tuple(names[link] for link in symptom.links if link in names) if symptom.links else (self._settings.name,)
        )
        if subjects:
            self._hold(Finding(symptom.cause, subjects, dict(symptom.values)))
