"""Runs a behaviour inside a node. Whatever it does wrong stops the robot, and leaves the node running."""

import json
import math
import random
import traceback
from pathlib import Path
from typing import Any

from covey.agents.behaviours.interface import Behaviour, Lidar, Neighbour, Robot
from covey.agents.behaviours.post import Post
from covey.agents.behaviours.world_view import WorldView
from covey.agents.events import Drive
from covey.agents.settings import NodeSettings
from covey.agents.world.shared_world import SharedWorld
from covey.fusion.filter.state import Estimate

STOP = Drive((0.0, 0.0, 0.0), (0.0, 0.0, 0.0))
MAX_COMMAND = 100.0  # m/s or rad/s


class Host:
    def __init__(self, kind: type[Behaviour], settings: NodeSettings, life: int, now: float, post: Post) -> None:
        self._kind, self._settings, self._began, self._post = kind, settings, now, post
        self._random = random.Random(f"{settings.seed}/{settings.name}/{life}/behaviour")
        self._behaviour: Behaviour | None = None
        self.error: str | None = None

    def step(
        self, t: float, estimate: Estimate, neighbours: dict[str, Neighbour], scan: Lidar | None, model: SharedWorld
    ) -> Drive:
        settings, messages = self._settings, self._post.collect(t)
        if self.error:
            return STOP
        robot = Robot(
            name=settings.name,
            team=settings.team,
            t=t - self._began,
            period=1 / settings.filter.rate,
            speed=settings.speed,
            options=settings.options,
            random=self._random,
            position=estimate.position.copy(),
            orientation=estimate.attitude,
            covariance=estimate.covariance.copy(),
            attitude_sigma=estimate.attitude_sigma.copy(),
            status=str(estimate.status),
            frame=model.frame,
            neighbours=neighbours,
            scan=scan,
            world=WorldView(model),
            messages=messages,
            send=self._post.send,
        )
        try:
            self._behaviour = self._behaviour or self._kind()
            return _checked(self._behaviour.step(robot))
        except (Exception, SystemExit) as error:
            self._fail(error)
            return STOP

    def report(self) -> dict[str, Any]:
        try:
            report = dict(getattr(self._behaviour, "report", dict)())
            json.dumps(report, allow_nan=False)
        except Exception as error:
            self._fail(error)
            report = {}
        return report | {"error": self.error, "finding": "error"} if self.error else report

    def _fail(self, error: BaseException) -> None:
        """Names the last line that ran in the behaviour's own file, or else the line at which `step` begins."""
        code = getattr(self._kind.step, "__code__", _checked.__code__)
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == code.co_filename
        ]
        place = f"{Path(code.co_filename).name}:{lines[-1] if lines else code.co_firstlineno}"
        self.error = self.error or f"{place}: {type(error).__name__}: {error}"


def _checked(drive: Any) -> Drive:
    if drive is None:
        return STOP
    try:
        v, w = ([float(part) for part in vector] for vector in drive)
    except (TypeError, ValueError):
        v = w = []
    if not (len(v) == len(w) == 3 and math.hypot(*v, *w) < MAX_COMMAND):
        raise ValueError(f"step should return None or Drive(v, w), each of three finite numbers, not {drive!r:.80}")
    return Drive(v, w)
