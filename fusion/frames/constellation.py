"""One robot's picture of itself and of the neighbours that it ranges to, and the frame that it shares with them.

At each step it
1. moves every member by its odometry, and fuses all the ranges among those that are placed (`joint_filter.py`);
2. lets go of members that are no longer known well, and places others: from what they say if that can be believed, and
   else by a search (`search.py`);
3. enters the best frame that a placed member is in, and aligns its picture with its neighbours' (`alignment.py`).

A frame's *rank* is the most robots that any one has seen in it at once, and `world` outranks all. Names break ties.
Ranks only rise, and so the changes of frame come to an end. A frame belongs to no robot: it only bears one's name.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from covey.fusion.filter.state import MAX_LINKS, Motion
from covey.fusion.frames.alignment import alignment, list_ties
from covey.fusion.frames.joint_filter import JointFilter
from covey.fusion.frames.least_squares import ANY_WAY, ANYWHERE
from covey.fusion.frames.members import INDEPENDENT, MAX_MEMBERS, ME, RANK_AT, TRACK
from covey.fusion.frames.range_log import RangeLog
from covey.fusion.frames.search import MAX_SIGMA, NEAR, Body, Search
from covey.fusion.kernels.arrays import Array, Mask, Records
from covey.fusion.kernels.rotations import IDENTITY, Quaternion, Triple, inverse, multiply, normalised, plus, rotate
from covey.fusion.mapping.reckoning import OdometryPose
from covey.fusion.mapping.submaps import COMMON_FRAME

COMMON_RANK = 255
SILENCE = 6.0  # s with no range or no message, after which a member's slot is free
UNFIXED = 10.0  # s with no range that fits, after which it is no longer placed
MAX_STRAIN = 0.5  # likewise
LOOSE = 2 * MAX_SIGMA  # rad; likewise, for the sigma of its attitude or of the bearing to it
NEARER = 0.7  # how much nearer than the farthest member a newcomer must be, to take its slot
MAX_ENVOYS = 4  # slots that are kept for members in a better frame
SEARCH_PERIOD, MAX_SEARCH_PERIOD, SEARCH_BACKOFF = 1.5, 8.0, 1.2  # s, s, and the factor after each failure
AUDIT_PERIOD, MAX_AUDIT_PERIOD = 2.0, 30.0  # s; it doubles each time, and begins again with a group's second member
MIN_TRAVEL = 0.3  # m that the members must have gone, together, for another search to be worth its time
SLACK, SLACK_TURN = 0.2, 0.03  # m and rad of error that every member is given as it is placed
TIED_TURN = 0.1  # rad by which a tied member's attitude may be off what it says
ALIGNMENT_TIME = 0.5  # s
SURER, SURER_BY = 2.0, 0.3  # a member is followed outright if its sigma is this many times less, and by this many m
FAR_OFF = 10.0  # m; the sigma of a robot that all its neighbours' ranges contradict


class Heard(NamedTuple):
    """A neighbour's message."""

    link: int
    life: int
    tag: int
    t: float
    frame: str
    track: bytes
    """One record of TRACK."""


class FrameStart(NamedTuple):
    """The frame that a robot begins in, and its pose there."""

    frame: str
    position: Triple
    attitude: Quaternion
    position_sigma: float = 0.0
    attitude_sigma: float = 0.0


class Constellation:
    """Estimates the poses of a robot and of up to MAX_MEMBERS − 1 neighbours, in a frame that they agree on."""

    def __init__(
        self,
        start: FrameStart,
        now: float,
        tag: int,
        antenna: Triple,
        noise: tuple[float, float],
        planar: bool,
        random: np.random.Generator,
    ) -> None:
        """`noise` holds the densities of the velocity and of the gyro."""
        self.joint, self._log, self._random, self._noise = JointFilter(planar), RangeLog(), random, noise
        self.members = members = self.joint.members
        self.frame, self.rank = start.frame, COMMON_RANK if start.frame == COMMON_FRAME else 1
        self.slots = np.full(MAX_LINKS, -1)
        """Each link's slot, or −1."""
        self.heard: dict[int, Heard] = {}
        """The newest message of the member in each slot."""
        self._disbelieved: set[int] = set()
        self._odometry, self._next_search, self._search_period = OdometryPose(now), now, SEARCH_PERIOD
        self._travel, self._next_audit, self._audit_period = 0.0, now, AUDIT_PERIOD
        self._placed, self._in_frame, self._said = members["placed"], members["in_frame"], members["said"]
        self.track = np.zeros(1, TRACK)
        """What this robot tells its neighbours."""
        self.track["antenna"], self.track["odometry"]["attitude"] = antenna, IDENTITY
        self.is_alone = True
        """Whether it has never yet placed another robot, so that its pose is plain dead reckoning."""
        members["tag"][ME], members["position"][ME], members["attitude"][ME] = tag, start.position, start.attitude
        self._in_frame[ME] = True
        self.joint.predict(np.array([ME]), np.array([now]), self.track)
        self.joint.place([ME], self._diagonal(start.position_sigma, start.attitude_sigma), relative=False)
        self.covariance = self.joint.pose_covariance(ME)
        """Of this robot's position and attitude in the frame."""
        self._describe()

    def step(
        self, t: float, motion: Motion, ranges: Records, heard: Sequence[Heard], reported: Array
    ) -> tuple[Quaternion, Triple] | None:
        """Take one step. If the frame has changed, return the turn and the shift that lead into the new one.

        `ranges` holds records of RANGE_MEASUREMENT. `reported` is as for `RangeLog.until`, with a link for each slot.
        """
        self._seat(t, ranges, heard)
        self._predict(t, motion, heard)
        reported[:, 0] = self.slots[reported[:, 0].astype(int)]
        ready = self._log.until(t, self.members, self.slots, ranges, reported[reported[:, 0] > ME])
        self.joint.update(t, motion.dt, ready)
        self._let_go(t)
        if unplaced := [slot for slot in self.heard if not self._placed[slot]]:
            self._travel += motion.dt * np.linalg.norm(self.members["velocity"][[ME, *unplaced]], axis=1).max()
            self._place(t, [slot for slot in unplaced if not self._take_at_its_word(slot)])
        else:
            self._next_search, self._search_period = t + SEARCH_PERIOD, SEARCH_PERIOD
        if t >= self._next_audit:
            self._audit(t)
        change = self._agree(motion.dt)
        self._describe()
        return change

    def hold(self, pose: FrameStart) -> None:
        """Put this robot at a pose in `world` that is known by other means. The members go with it."""
        me = self.members[ME]
        self.joint.move(*_between((me["position"], me["attitude"]), (pose.position, pose.attitude)))
        self.joint.hang_from(ME, np.diag(np.repeat([pose.position_sigma, pose.attitude_sigma], 3) ** 2))
        self._enter(COMMON_FRAME, COMMON_RANK)
        self._describe()

    def _enter(self, frame: str, rank: int) -> None:
        self.frame, self.rank = frame, rank
        for slot, one in self.heard.items():
            self._in_frame[slot] = one.frame == frame

    def _describe(self) -> None:
        me, track, self.covariance = self.members[ME], self.track[0], self.joint.pose_covariance(ME)
        variances = self.covariance.diagonal().tolist()
        track["position"], track["attitude"], track["rank"] = me["position"], me["attitude"], self.rank
        track["position_sigma"], track["attitude_sigma"] = (
            abs(max(variances[:3])) ** 0.5,
            abs(max(variances[3:])) ** 0.5,
        )
        list_ties(self.members, track["ties"])

    def _seat(self, t: float, ranges: Records, heard: Sequence[Heard]) -> None:
        """Give slots to the nearest neighbours that are both heard and ranged to."""
        for one in heard:
            if (slot := self.slots[one.link]) > ME and self.heard[slot].life != one.life:
                self._release(int(slot))
        if not (newcomers := [one for one in heard if self.slots[one.link] < 0]):
            return
        distances = dict(zip(ranges["link"].tolist(), ranges["distance"].tolist(), strict=True))
        for distance, one in sorted((distances[one.link], one) for one in newcomers if one.link in distances):
            if self.slots[one.link] > ME or not (len(self.heard) < MAX_MEMBERS - 1 or self._make_room(one, distance)):
                continue
            slot = self.slots[one.link] = next(slot for slot in range(ME + 1, MAX_MEMBERS) if slot not in self.heard)
            member, said = self.members[slot], np.frombuffer(one.track, TRACK)[0]
            member["tag"], member["ranged_at"], member["distance"], self.heard[slot] = one.tag, t, distance, one
            member["position"], member["attitude"] = said["position"], said["attitude"]

    def _make_room(self, newcomer: Heard, distance: float) -> bool:
        """Free the farthest member's slot for one that is much nearer, or is in a better frame. Return whether it did.

        A few in a better frame count as near, or two crowds in reach of each other would never merge.
        """
        envoys, distances = (
            [slot for slot, one in self.heard.items() if self._is_better(one)],
            self.members["distance"].copy(),
        )
        distances[envoys[:MAX_ENVOYS]] = 0.0
        if distance >= NEARER * distances.max() and not (len(envoys) < MAX_ENVOYS and self._is_better(newcomer)):
            return False
        self._release(max(self.heard, key=distances.__getitem__))
        return True

    def _is_better(self, one: Heard) -> bool:
        return one.frame != self.frame and (-one.track[RANK_AT], one.frame) < (-self.rank, self.frame)

    def _release(self, slot: int) -> None:
        self.joint.unplace(slot)
        self._log.forget(slot)
        self._disbelieved.discard(slot)
        self.slots[self.heard.pop(slot).link] = -1
        self.members[slot : slot + 1].view(np.uint8)[:] = 0

    def _predict(self, t: float, motion: Motion, heard: Sequence[Heard]) -> None:
        self._odometry = self._odometry.after(motion, *self._noise)
        self.track["odometry"] = self._odometry[1:]
        slots, times, tracks = [ME], [t], [self.track.tobytes()]
        for one in heard:
            if (slot := int(self.slots[one.link])) > ME and one.life == self.heard[slot].life:
                self.heard[slot], self._in_frame[slot] = one, one.frame == self.frame
                slots.append(slot)
                times.append(one.t)
                tracks.append(one.track)
        self.joint.predict(np.array(slots), np.array(times), np.frombuffer(bytearray().join(tracks), TRACK))

    def _let_go(self, t: float) -> None:
        members = self.members
        if members["strain"][ME] > MAX_STRAIN:
            # If the others agree among themselves, it is this robot that has been carried, or has slipped.
            self._start_again(is_misplaced=(self._placed & (members["strain"] < MAX_STRAIN / 2)).sum() > 1)
            self._log.forget(ME)
        bearings = members["covariance"].trace(axis1=1, axis2=2) / (members["distance"] + NEAR) ** 2
        is_loose = ~(np.maximum(bearings, members["turn_variance"]) < LOOSE**2)
        is_wrong = (members["strain"] > MAX_STRAIN) | (members["fixed_at"] < t - UNFIXED)
        is_gone = (members["t"] < t - SILENCE) | ~self._placed & (members["ranged_at"] < t - SILENCE)
        for slot in np.flatnonzero(is_gone | self._placed & (is_loose | is_wrong)).tolist():
            if slot not in self.heard:
                continue
            if is_gone[slot]:
                self._release(slot)
                continue
            self.joint.unplace(slot)
            if is_wrong[slot]:
                self._log.forget(slot)
            self._disbelieved.add(slot)

    def _audit(self, t: float) -> None:
        """Test the placed members against their mirror image, which a filter that has settled in it cannot leave."""
        if not (bodies := [Body([slot]) for slot in self.heard if self._placed[slot]]):
            self._next_audit, self._audit_period = t + AUDIT_PERIOD, AUDIT_PERIOD
            return
        self._next_audit, self._audit_period = t + self._audit_period, min(2 * self._audit_period, MAX_AUDIT_PERIOD)
        if Search(self.joint, self._log, bodies, self._random).lead_over_mirror() < -1:
            self._start_again(is_misplaced=False)

    def _start_again(self, is_misplaced: bool) -> None:
        """Let go of all the members, and of the calibration that was learnt with them."""
        for slot in (ME, *self.heard):
            self.joint.unplace(slot)
        self._disbelieved |= set(self.heard)
        self.joint.learnt["range"], self._next_search = 1.0, -math.inf
        wider = self._diagonal(FAR_OFF, ANY_WAY) if is_misplaced else 0.0
        axes = np.ix_(self.joint.pose_axes, self.joint.pose_axes)
        self.joint.place([ME], self.covariance[axes] + wider, relative=False)

    def _sigmas_if_believed(self, slot: int) -> tuple[float, float]:
        """Return how far a member's position and attitude may be from what it says, relative to this robot."""
        if not self._in_frame[slot] or slot in self._disbelieved:
            return ANYWHERE, ANY_WAY
        said, own, distance = self._said[slot], self.track[0], self.members["distance"][slot]
        tags, sharing = self.members["tag"], self._placed & self._in_frame
        if {*said["ties"].tolist()} & {*tags[sharing].tolist()} or tags[slot] in self._said["ties"][sharing][1:]:
            return SLACK + SLACK_TURN * distance, TIED_TURN
        position = math.hypot(said["position_sigma"], own["position_sigma"], own["attitude_sigma"] * distance)
        return min(position, ANYWHERE), min(math.hypot(said["attitude_sigma"], own["attitude_sigma"]), ANY_WAY)

    def _take_at_its_word(self, slot: int) -> bool:
        """Place a member where it says, if that is known well enough and fits its range. Return whether it is."""
        if not self._in_frame[slot]:
            return False
        member, said = self.members[slot], self._said[slot]
        (position_sigma, attitude_sigma), distance = self._sigmas_if_believed(slot), member["distance"]
        if max(position_sigma / (distance + NEAR), attitude_sigma) > (MAX_SIGMA + LOOSE) / 2:
            return False
        if abs(math.dist(said["position"], self.members["position"][ME]) - distance) > 4 * position_sigma + 2 * NEAR:
            return False
        member["position"], member["attitude"] = said["position"], normalised(said["attitude"].tolist())
        if said["flags"] & INDEPENDENT and self.frame == COMMON_FRAME:  # its stated start is news of where all are
            self.joint.place([slot], self._diagonal(said["position_sigma"], said["attitude_sigma"]), relative=False)
        else:
            self.joint.place([slot], self._diagonal(position_sigma, attitude_sigma), relative=True)
        self.is_alone = False
        return True

    def _place(self, t: float, unplaced: list[int]) -> None:
        if not unplaced or t < self._next_search:
            return
        self._next_search = t + self._search_period
        bodies = [Body(slots, *self._sigmas_if_believed(slots[0])) for slots in self._tied_groups(unplaced)]
        if self._travel < MIN_TRAVEL and all(len(body.slots) == 1 and body.attitude_sigma > LOOSE for body in bodies):
            return
        self._travel = 0.0
        slots, covariance = Search(self.joint, self._log, bodies, self._random).run()
        if slots and (self._placed.sum() > 1 or len(bodies) < len(unplaced)):
            # A body that is nearly its own mirror image would, if taken for exact, decide between the two by chance.
            singles = [Body([slot]) for slot in self.heard if self._placed[slot]]
            singles += [Body([slot], *self._sigmas_if_believed(slot)) for slot in slots]
            slots = slots if Search(self.joint, self._log, singles, self._random).lead_over_mirror() > 1 else []
        self._search_period = SEARCH_PERIOD if slots else min(SEARCH_BACKOFF * self._search_period, MAX_SEARCH_PERIOD)
        if slots:
            # The search took the placed members for exact, and a body for rigid.
            lever = SLACK_TURN * self.members["distance"][slots] * (self._placed.sum() > 1)
            slack = np.concatenate([self._diagonal(SLACK + more, SLACK_TURN).diagonal() for more in lever])
            self.joint.place(slots, covariance + np.diag(slack), relative=True)
            self._disbelieved -= set(slots)
            self.is_alone = False

    def _tied_groups(self, slots: list[int]) -> list[list[int]]:
        """Split members into those that vouch for each other's poses, each group with its nearest first."""
        groups: list[list[int]] = []
        tags, ties = self.members["tag"].tolist(), self._said["ties"].tolist()
        for slot in slots:
            tied = [
                group
                for group in groups
                if self.heard[group[0]].frame == self.heard[slot].frame
                and any(tags[slot] in ties[other] and tags[other] in ties[slot] for other in group)
            ]
            groups = [group for group in groups if group not in tied] + [[slot, *(one for own in tied for one in own)]]
        return [sorted(group, key=self.members["distance"].__getitem__) for group in groups]

    def _agree(self, dt: float) -> tuple[Quaternion, Triple] | None:
        """Enter a better frame, or follow a member that is far surer in this one, or else move toward the consensus."""
        placed, ranks = [slot for slot in self.heard if self._placed[slot]], self._said["rank"].tolist()
        sharing = self._placed & self._in_frame
        self.rank = max([self.rank, int(sharing.sum())] + [ranks[slot] for slot in self.heard if self._in_frame[slot]])
        if not placed:
            return None
        if better := [(-ranks[slot], self.heard[slot].frame) for slot in placed if self._is_better(self.heard[slot])]:
            rank, frame = min(better)
            self._enter(frame, -rank)
            return self._follow(self._placed & self._in_frame)

        said, believed = self._said["position_sigma"], self.joint.position_sigmas()
        sharing[ME] = False
        if (surer := sharing & (SURER * said + SURER_BY < np.minimum(believed, believed[ME]))).any():
            self._follow(surer)
        elif (peers := sharing & (said < SURER * believed + SURER_BY)).any():
            peers[ME] = True
            self.joint.move(*alignment(self.members, peers, min(dt / ALIGNMENT_TIME, 0.5), self.joint.planar))
        return None

    def _follow(self, chosen: Mask) -> tuple[Quaternion, Triple]:
        """Move the picture to where these members say that they are, and take on the surest one's uncertainty."""
        members, chosen[ME] = self.members, False
        before = members["position"][ME].tolist(), members["attitude"][ME].tolist()
        surest = int(np.where(chosen, self._said["position_sigma"], np.inf).argmin())
        said, member = self._said[surest], members[surest]
        self.joint.move(*_between((member["position"], member["attitude"]), (said["position"], said["attitude"])))
        for _ in range(2):
            self.joint.move(*alignment(members, chosen, 1.0, self.joint.planar))
        self.joint.hang_from(surest, np.diag(np.repeat([said["position_sigma"], said["attitude_sigma"]], 3) ** 2))
        return _between(before, (members["position"][ME], members["attitude"][ME]))

    def _diagonal(self, position_sigma: float, attitude_sigma: float) -> Array:
        return np.diag(np.where(self.joint.pose_axes < 3, float(position_sigma), float(attitude_sigma)) ** 2)


def _between(old: Sequence[Sequence[float]], new: Sequence[Sequence[float]]) -> tuple[Quaternion, Triple]:
    """Return the turn and the shift that take one position and attitude to another."""
    (x, y, z), (a, b, c, d) = map(float, old[0]), map(float, old[1])
    (u, v, w), (e, f, g, h) = map(float, new[0]), map(float, new[1])
    turn = normalised(multiply((e, f, g, h), inverse((a, b, c, d))))
    return turn, plus((u, v, w), rotate(turn, (x, y, z)), -1.0)
