"""An agent under `mapping`. Its landmarks come from the merged graph, and so does its pose unless anchors fix it."""

import math

import numpy as np

from covey.agents.agent import KNOWN_ATTITUDE, Agent, prior_of
from covey.agents.behaviours.frames import FrameChange
from covey.agents.behaviours.interface import Behaviour
from covey.agents.events import Action, Finish, Merged
from covey.agents.mapping.mapper import Mapper
from covey.agents.settings import NodeSettings
from covey.agents.topics import Topic
from covey.agents.world.snapshot import Snapshot
from covey.bus.journal import Record
from covey.fusion.filter.state import ENSEMBLE_SIZE, Estimate, Motion, Status
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.rotations import Quaternion, quaternion
from covey.fusion.mapping.submaps import COMMON_FRAME, Fix
from covey.sensors.samples import View

RANGED_PERIOD = 5.0  # s between two looks at where the ranges put the neighbours, whose errors last about as long
SURER = 4.0  # times less variance than the anchors leave, from which the map gives the pose
_NO_ERRORS = np.zeros((9, ENSEMBLE_SIZE))  # only the summaries of landmarks need them


class MappingAgent(Agent):
    """An agent that also builds submaps, merges everyone's, and moves into the frame of the merged map."""

    def __init__(self, settings: NodeSettings, life: int, now: float, behaviour: type[Behaviour] | None = None) -> None:
        super().__init__(settings, life, now, behaviour)
        assert settings.mapping and settings.world
        prior = prior_of(settings)
        stated = settings.is_placed and math.isfinite(prior.position_sigma) and prior.attitude_sigma <= KNOWN_ATTITUDE
        start = _fix(prior.position, prior.attitude, prior.position_sigma, prior.attitude_sigma) if stated else None
        self._mapper = Mapper(settings, settings.mapping, (self.name, life), now, start, self.counters)
        self._next_ranged = now
        self._by_anchors: Estimate | None = None
        if not settings.anchors and self._mapper.frame != self.frame:
            self._enter_frame(now, self._mapper.frame)

    def snapshot(self, offset: float) -> Snapshot | None:
        return (super().snapshot(offset) or {}) | self._mapper.describe(self.frame, offset)

    def _admit(self, now: float, record: Record) -> None:
        if record.key[0] == Topic.SUBMAP:
            self._mapper.store.admit(record)
        else:
            super()._admit(now, record)

    def _locate(self, t: float, motion: Motion, seen: Records) -> Estimate:
        on_map = self._mapper.move(motion)
        if (group := self._framing.group) and t >= self._next_ranged:
            self._next_ranged = t + RANGED_PERIOD
            self._mapper.see_by_ranges(t, group.relative(), self.neighbours)
        if not self.settings.anchors:
            return on_map
        by_anchors = self._by_anchors = super()._locate(t, motion, seen)
        is_on_map = self._mapper.frame == COMMON_FRAME and on_map.status is Status.TRACKING
        return on_map if is_on_map and SURER * on_map.covariance.trace() < by_anchors.covariance.trace() else by_anchors

    def _errors(self) -> Array:
        return _NO_ERRORS

    def _see(self, view: View, estimate: Estimate) -> None:
        self._mapper.see(view, self._odometry.looking_back(view.t), self.neighbours)
        super()._see(view._replace(landmarks={}), estimate)

    def _share(self, t: float, estimate: Estimate) -> list[Action]:
        actions, fix = super()._share(t, estimate), None
        fixed = self._by_anchors  # and never the map's own pose, which would vouch for itself
        if fixed and fixed.status is Status.TRACKING and fixed.attitude_sigma.max() <= KNOWN_ATTITUDE:
            sigma = math.sqrt(fixed.covariance.diagonal().max())
            fix = _fix(fixed.position, fixed.attitude, sigma, fixed.attitude_sigma.max())
        self._mapper.build_submaps(fix, lambda key, body: self._anti_entropy.write(t, key, body))
        return [*actions, *self._mapper.job(t)]

    def _take_job_event(self, event: Merged | Finish) -> list[Action]:
        if isinstance(event, Finish):
            return [*self._mapper.job(event.t, last=True)]
        old, transform = self.frame, self._mapper.adopt(*event)
        if not self.settings.anchors and self._mapper.frame != old:
            self._change_frame(event.t, FrameChange(old, self._mapper.frame, transform))
        return []


def _fix(position: Array, attitude: Quaternion, position_sigma: float, attitude_sigma: float) -> Fix:
    x, y, z = position.tolist()
    return Fix((x, y, z), quaternion([float(part) for part in attitude]), float(position_sigma), float(attitude_sigma))
