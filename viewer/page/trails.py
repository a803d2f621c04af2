"""The last stretch of each agent's poses, gathered as they arrive."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from covey.viewer.page.moment import TRAIL
from covey.viewer.tracks import POSE_NUMBERS, TRUTH_NUMBERS, TrackStretch

MAX_ROWS = 400


class PoseTrail:
    """A bounded history of one agent's poses and truth."""

    def __init__(self) -> None:
        self._poses: deque[tuple[Sequence[float], str, str]] = deque(maxlen=MAX_ROWS)
        self._truth: deque[Sequence[float]] = deque(maxlen=MAX_ROWS)

    def add_pose(self, t: float, values: Sequence[float], status: str, frame: str) -> None:
        """`values` are the numbers that follow `t` in a row of poses. One that is not newer is left out."""
        t = round(t, 6)  # as in the files, or a pose could miss its truth by a rounding error
        if not self._poses or t > self._poses[-1][0][0]:
            self._poses.append(([t, *values[: POSE_NUMBERS - 1]], status, frame))
        while self._poses[0][0][0] < t - TRAIL:
            self._poses.popleft()

    def add_truth(self, t: float, pose: Sequence[float]) -> None:
        if not self._truth or round(t, 6) > self._truth[-1][0]:
            self._truth.append([round(t, 6), *pose])

    def track(self) -> TrackStretch:
        numbers, statuses, frames = zip(*self._poses, strict=True) if self._poses else ((), (), ())
        poses, truth = np.reshape(numbers, (-1, POSE_NUMBERS)), np.reshape(self._truth, (-1, TRUTH_NUMBERS))
        return TrackStretch(poses, np.array(statuses, object), np.array(frames, object), truth)
