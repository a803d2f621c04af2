"""Decides in which frame an agent gives its pose, and whether its filter or its group gives it."""

import math

import numpy as np

from covey.agents.behaviours.frames import FrameChange, Transform, facing
from covey.agents.frames.group import Group
from covey.agents.navigation_message import Navigation
from covey.agents.neighbours import Neighbours, Peer
from covey.agents.positioning import Positioning
from covey.agents.settings import NodeSettings
from covey.fusion.filter.ambiguity.fixity import Fixity
from covey.fusion.filter.ambiguity.geometry import Kind
from covey.fusion.filter.state import Estimate, Motion, Prior, Status
from covey.fusion.frames.constellation import FrameStart
from covey.fusion.kernels.arrays import Records
from covey.fusion.kernels.rotations import IDENTITY, inverse, multiply, quaternion, triple
from covey.fusion.mapping.submaps import COMMON_FRAME, frame_of

PATIENCE = 10.0  # s without anchors, or without a fix, after which a group forms; and with both, after which it ends
IN_TOUCH = 1.5  # s since its last range to an anchor, for which a robot has nothing to say of that
MAX_ADRIFT = 255  # s
KNOWN_ATTITUDE = 0.5  # rad
TOO_WIDE = 2.0  # m of sigma, from which a filter's pose is no start for a group

_SETTLED = (Status.TRACKING, Status.DEAD_RECKONING)


class Framing:
    """The plain case: the filter gives the pose. If there is a `group`, it runs at every step."""

    def __init__(self, frame: str, group: Group | None = None) -> None:
        self.frame, self.group = frame, group
        self.change: FrameChange | None = None
        """The change of frame at the last step, if there was one."""
        self.adrift = 0
        """Seconds since any robot that this one is tied to, over any number of hops, last ranged to an anchor."""
        self.by_group = False
        """Whether the group gave the last pose."""

    def hear(self, peer: Peer, t: float, message: Navigation) -> None:
        if self.group and message.track:
            self.group.hear(peer, t, message)

    def advance(self, t: float, motion: Motion, ranges: Records) -> None:
        """Take a step's inputs, before the filter does."""
        if self.group:
            self.group.advance(t, motion, ranges)

    def give(self, t: float, estimate: Estimate, positioning: Positioning) -> Estimate:
        """Return the pose to give out, in `frame`. `estimate` is the filter's."""
        return estimate


class WithoutAnchors(Framing):
    """The group is the filter."""

    def give(self, t: float, estimate: Estimate, positioning: Positioning) -> Estimate:
        assert self.group
        self.frame, self.change, self.by_group = self.group.frame, self.group.change, True
        return estimate


class AmongAnchors(Framing):
    """The filter gives the pose while anchors fix it. A group runs beside it only while a robot nearby needs one.

    A robot that is fixed holds its group in `world`, and so brings all the others there.
    """

    def __init__(self, settings: NodeSettings, life: int, now: float, neighbours: Neighbours) -> None:
        super().__init__(COMMON_FRAME)
        self._settings, self._life, self._neighbours = settings, life, neighbours
        self._fixed_at = self._anchored_at = self._own_anchor_at = now
        self._needed_at = -math.inf
        self._has_peers, self._groups, self._last = False, 0, _NOWHERE

    def hear(self, peer: Peer, t: float, message: Navigation) -> None:
        if message.track:
            if Group.is_needed_by(message) and self._has_peers:
                self._needed_at = max(self._needed_at, t)
            super().hear(peer, t, message)

    def advance(self, t: float, motion: Motion, ranges: Records) -> None:
        anchors = int(np.count_nonzero(ranges["fixed"]))
        self._has_peers = self._has_peers or anchors < len(ranges)
        if anchors:
            self._anchored_at = self._own_anchor_at = t
        elif len(ranges):
            self._anchored_at = max(self._anchored_at, self._neighbours.anchored_at[ranges["link"]].max().item())
        self.adrift = 0 if t - self._own_anchor_at < IN_TOUCH else min(math.ceil(t - self._anchored_at), MAX_ADRIFT)
        super().advance(t, motion, ranges)

    def give(self, t: float, estimate: Estimate, positioning: Positioning) -> Estimate:
        self.change, fixity, is_adrift = None, positioning.active.fixity, self.adrift > PATIENCE
        if is_fixed := fixity is Fixity.FIXED and estimate.status in _SETTLED and not is_adrift:
            self._fixed_at = t
        if is_needed := self._has_peers and (is_adrift or t - self._fixed_at > PATIENCE):
            self._needed_at = t
        if t - self._needed_at > PATIENCE or positioning.lacks_commands:
            self.group = None
            return estimate if not self.by_group else self._switched(estimate, COMMON_FRAME, False)

        group = self.group = self.group or self._form(t, estimate, positioning)
        group.is_needed = is_needed
        if is_fixed and estimate.attitude_sigma.max() < KNOWN_ATTITUDE:
            group.constellation.hold(_as_start(estimate))
            return self._switched(estimate, COMMON_FRAME, False)
        own = group.estimate()
        if group.frame == COMMON_FRAME and not group.is_alone:
            return self._in_world(own, estimate, positioning, is_adrift)
        is_nowhere = fixity is Fixity.FREE and t - self._own_anchor_at > PATIENCE
        if self.frame != COMMON_FRAME or (is_nowhere and not group.is_alone):
            group.is_needed, self._needed_at = True, t
            return self._switched(own, group.frame, True)
        ambiguity = positioning.active.ambiguity
        if fixity is Fixity.FREE and ambiguity and ambiguity.kind is Kind.ROTATION and not group.is_alone:
            estimate = self._turned_about(ambiguity.links[0], estimate, own)
        return self._switched(estimate, COMMON_FRAME, False)

    def _form(self, t: float, estimate: Estimate, positioning: Positioning) -> Group:
        settings, self._groups = self._settings, self._groups + 1
        is_known = estimate.status not in (Status.LOST, Status.AMBIGUOUS) and estimate.covariance.trace() < TOO_WIDE**2
        if is_known and positioning.active.fixity is not Fixity.FREE and estimate.attitude_sigma.max() < KNOWN_ATTITUDE:
            start = _as_start(estimate)
        else:  # each new frame has a new name
            frame = frame_of((settings.name, (self._life + self._groups - 1) % 2**32))
            start = FrameStart(frame, (0.0, 0.0, settings.height), IDENTITY)
        return Group(settings, self._life, t, start, self._neighbours)

    def _in_world(self, own: Estimate, estimate: Estimate, positioning: Positioning, is_adrift: bool) -> Estimate:
        """Choose between the group's pose and the filter's, both in `world`. Start the filter from the group's."""
        sigma = math.sqrt(own.covariance.trace())
        if not is_adrift and estimate.status in _SETTLED and estimate.covariance.trace() < sigma**2:
            return self._switched(estimate, COMMON_FRAME, False)
        if not is_adrift and positioning.active.fixity is Fixity.FREE:
            positioning.active.restart(Prior(own.position, sigma, own.attitude, float(own.attitude_sigma.max())))
        if is_adrift and own.status is Status.TRACKING:  # among anchors, that word says that they hold the robot
            own = own._replace(status=Status.DEAD_RECKONING)
        return self._switched(own, COMMON_FRAME, True)

    def _turned_about(self, link: int, estimate: Estimate, own: Estimate) -> Estimate:
        """One anchor leaves each robot free to turn about it. All take the turn that gives their group's headings."""
        anchor, between = self._neighbours.beliefs["position"][link], multiply(own.attitude, inverse(estimate.attitude))
        turn = facing(Transform.of_pose(anchor, between).angle)
        rotation = Transform.of_pose(anchor, turn).rotation
        position = anchor + rotation @ (estimate.position - anchor)
        return estimate._replace(
            position=position,
            attitude=multiply(turn, estimate.attitude),
            velocity=rotation @ estimate.velocity,
            covariance=rotation @ estimate.covariance @ rotation.T,
        )

    def _switched(self, estimate: Estimate, frame: str, by_group: bool) -> Estimate:
        """Note who gives the pose. A new frame's transform keeps all things in place relative to the robot."""
        if frame != self.frame:
            change = self.group and self.group.change
            if not (change and change[:2] == (self.frame, frame)):
                before = Transform.of_pose(self._last.position, self._last.attitude)
                after = Transform.of_pose(estimate.position, estimate.attitude)
                change = FrameChange(self.frame, frame, before.inverse().then(after))
            self.frame, self.change = frame, change
        self.by_group, self._last = by_group, _as_start(estimate)
        return estimate


_NOWHERE = FrameStart(COMMON_FRAME, (0.0, 0.0, 0.0), IDENTITY)


def _as_start(estimate: Estimate) -> FrameStart:
    sigmas = math.sqrt(estimate.covariance.diagonal().max()), float(estimate.attitude_sigma.max())
    return FrameStart(
        COMMON_FRAME, triple(estimate.position.tolist()), quaternion([*map(float, estimate.attitude)]), *sigmas
    )


def framing_of(settings: NodeSettings, life: int, now: float, prior: Prior, neighbours: Neighbours) -> Framing:
    """Return an agent's framing. Under `mapping` the map gives the frame, and a group only places neighbours."""
    frame = neighbours.frame
    if not settings.finds_frames:
        return Framing(frame)
    if settings.anchors:
        return Framing(frame) if settings.mapping else AmongAnchors(settings, life, now, neighbours)
    if prior.attitude_sigma > KNOWN_ATTITUDE:  # a stated place with no heading takes particles
        return Framing(frame)
    start = FrameStart(
        frame, triple(prior.position.tolist()), prior.attitude, prior.position_sigma, prior.attitude_sigma
    )
    group, neighbours.ranges_across_frames = Group(settings, life, now, start, neighbours, is_first=True), True
    return Framing(frame, group) if settings.mapping else WithoutAnchors(frame, group)
