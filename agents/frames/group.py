"""Ties an agent to its constellation: it hands over the neighbours' messages, and words what comes back."""

import math
from collections.abc import Collection

import numpy as np

from covey.agents.behaviours.frames import FrameChange, Transform
from covey.agents.behaviours.interface import Neighbour, Relative
from covey.agents.frames.track_message import pack_track, reported_ranges, unpack_track
from covey.agents.navigation_message import Navigation, tag
from covey.agents.neighbours import STALE, Neighbours, Peer
from covey.agents.settings import NodeSettings
from covey.files.wording import abridged
from covey.fusion.filter.cloud import Cloud
from covey.fusion.filter.ensemble import unit_perturbations
from covey.fusion.filter.life_cycle import DEAD_RECKONING_AFTER
from covey.fusion.filter.state import Estimate, Motion, PositionBelief, Status
from covey.fusion.frames.constellation import SILENCE, Constellation, FrameStart, Heard
from covey.fusion.frames.members import FLAGS_AT, INDEPENDENT, ME, NEEDED
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.matrices import square_root
from covey.fusion.kernels.rotations import quaternion, rotate
from covey.fusion.mapping.submaps import COMMON_FRAME

MAX_WAITING = 1024  # messages between two steps
MIN_SIGMA = 1e-3  # m; keeps a covariance invertible where a coordinate is given
DRIFT_TIME = 60.0  # s; the correlation time that is claimed for the drift of a frame
MANOEUVRE = 0.5  # m/s² by which a neighbour may have changed its velocity since its last message
LASTING_SHARE = 3.0  # times the links' lasting variance, of which the poses absorb the larger part unseen
NO_HEADING = 1.0  # rad of sigma, from which a robot does not know its own pose

_FLOOR = MIN_SIGMA**2 * np.eye(3)
# A group drifts as one, so every robot draws the same perturbations.
_UNIT = unit_perturbations(6, np.random.default_rng(0))


class Group:
    """A robot's view of the neighbours that it ranges to. With no anchors it is the robot's filter too."""

    def __init__(
        self,
        settings: NodeSettings,
        life: int,
        now: float,
        start: FrameStart,
        neighbours: Neighbours,
        is_first: bool = False,
    ) -> None:
        """`is_first` says that `start` is the life's own, which owes nothing to other robots."""
        random = np.random.default_rng([settings.seed, life, *settings.name.encode(), 257])
        noise, planar = (settings.noise.velocity, settings.noise.gyro), settings.motion == "planar"
        self.constellation = Constellation(start, now, tag(settings.name), settings.antenna, noise, planar, random)
        self._settings, self._neighbours, self._now, self._began = settings, neighbours, now, now
        self._heard: list[Heard] = []
        self._messages: list[tuple[int, float, Navigation]] = []
        self._free = np.diag([1.0, 1.0, float(not planar)])
        self._me = self.constellation.members[ME]
        self._is_first, self._ranged_at = is_first, -math.inf
        self.is_needed = False
        """Whether it asks its neighbours to run their groups too, which those among anchors do not do unasked."""
        self.change: FrameChange | None = None
        """The change of frame at the last step, if there was one."""

    @property
    def frame(self) -> str:
        return self.constellation.frame

    @property
    def is_alone(self) -> bool:
        return self.constellation.is_alone

    @staticmethod
    def is_needed_by(message: Navigation) -> bool:
        return bool(unpack_track(message.track)[1][FLAGS_AT] & NEEDED)

    def hear(self, peer: Peer, t: float, message: Navigation) -> None:
        """Keep a message that has a track for the next step. Raises Refused for a bad one."""
        frame, track = unpack_track(message.track)
        if len(self._heard) < MAX_WAITING:
            self._heard.append(Heard(peer.link, peer.life, int(self._neighbours.tags[peer.link]), t, frame, track))
            self._messages.append((peer.link, t, message))

    def advance(self, t: float, motion: Motion, ranges: Records) -> None:
        old, self._now = self.frame, t
        self._ranged_at = t if len(ranges) else self._ranged_at
        moved = self.constellation.step(t, motion, ranges, self._heard, reported_ranges(self._messages))
        self._heard, self._messages = [], []
        self.change = moved and FrameChange(old, self.frame, Transform.of_pose(moved[1], moved[0]))

    def message(self) -> bytes:
        """Return the track to send. A robot that ranges to nobody has none."""
        if self._now - self._ranged_at > SILENCE and not self.is_needed:
            return b""
        self.constellation.track["flags"] = INDEPENDENT * (self._is_first and self.is_alone) | NEEDED * self.is_needed
        return pack_track(self.frame, self.constellation.track)

    def step(self, motion: Motion, ranges: Records, /) -> Estimate:
        """With `calibration`, `clouds` and `errors`, this makes a group a filter's `Method`."""
        return self.estimate()

    def estimate(self) -> Estimate:
        """Return the estimate that `advance` has led to."""
        me, covariance = self._me, self.constellation.covariance
        position, attitude = me["position"].copy(), quaternion(me["attitude"].tolist())
        velocity, of_position = np.array(rotate(attitude, me["velocity"].tolist())), covariance[:3, :3] + _FLOOR
        antenna = position + rotate(attitude, self._settings.antenna)
        belief = PositionBelief(antenna, velocity, square_root(of_position), _UNIT[:3], DRIFT_TIME)
        attitude_sigma = np.minimum(abs(covariance.diagonal()[3:]) ** 0.5, math.pi)
        return Estimate(position, attitude, velocity, of_position, attitude_sigma, self._status(), belief)

    def calibration(self) -> dict[str, float]:
        me = self._me
        biases = {f"gyro_bias_{axis}": bias for axis, bias in zip("xyz", me["bias"].tolist(), strict=True)}
        learnt = {"range_offset": 2 * float(me["offset"]), "speed_scale": float(me["scale"]), "slope_slip": 0.0}
        return {"range_scale": 0.0} | learnt | biases

    def clouds(self) -> list[Cloud]:
        return []

    def errors(self) -> Array:
        of_pose = square_root(self.constellation.covariance) @ _UNIT
        return np.concatenate([of_pose[:3], np.zeros_like(of_pose[:3]), of_pose[3:]])

    def relative(self) -> dict[str, Relative]:
        """Return each placed neighbour in the body frame, predicted to the last step."""
        found, back = {}, Transform.of_pose((0, 0, 0), self._me["attitude"].tolist()).rotation.T
        lasting = LASTING_SHARE * max(self.constellation.joint.learnt["lasting"][0], 0.0)
        for name, slot in self._slots().items():
            member = self.constellation.members[slot]
            if member["placed"] and (age := max(self._now - member["t"], 0.0)) < STALE:
                velocity = back @ rotate(quaternion(member["attitude"].tolist()), member["velocity"].tolist())
                unseen = lasting + self._settings.noise.velocity**2 * age + (MANOEUVRE * age**2 / 2) ** 2
                found[name] = Relative(
                    member["place"] + age * velocity, member["covariance"] + unseen * self._free + _FLOOR
                )
        return found

    def neighbours(self) -> dict[str, Neighbour]:
        """Return the placed neighbours in the frame, each with the uncertainty that it states."""
        body, members = (
            Transform.of_pose(self._me["position"], self._me["attitude"].tolist()),
            self.constellation.members,
        )
        found, slots = {}, self._slots()
        for name, (place, _) in self.relative().items():
            member = members[slots[name]]
            velocity = np.array(rotate(quaternion(member["attitude"].tolist()), member["velocity"].tolist()))
            covariance = float(member["said"]["position_sigma"]) ** 2 * self._free + _FLOOR
            found[name] = Neighbour(body.apply(place), velocity, covariance, max(self._now - member["t"], 0.0))
        return found

    def unplaced(self) -> dict[str, float]:
        """Return the last range to each neighbour that has a slot, and could be in more than one place."""
        members = self.constellation.members
        return {
            name: float(members["distance"][slot])
            for name, slot in self._slots().items()
            if not members["placed"][slot]
        }

    def _slots(self) -> dict[str, int]:
        slots = self.constellation.slots
        return {name: slot for name, peer in self._neighbours.peers.items() if (slot := int(slots[peer.link])) > ME}

    def _status(self) -> Status:
        constellation = self.constellation
        if self._now - self._me["fixed_at"] < DEAD_RECKONING_AFTER:
            return Status.TRACKING
        if self._now - self._began <= DEAD_RECKONING_AFTER:
            return Status.STARTING
        if not constellation.heard or constellation.members["placed"].sum() > 1:
            return Status.DEAD_RECKONING
        is_stated = self.frame == COMMON_FRAME and constellation.track["attitude_sigma"][0] < NO_HEADING
        return Status.DEAD_RECKONING if is_stated else Status.AMBIGUOUS


def frame_advice(unplaced: Collection[str]) -> str:
    """Return why no frame has been found, a semicolon, and the fix."""
    names = abridged(sorted(unplaced)) or "the neighbours"
    return (
        f"only motion tells where {names} could be, and standing still or driving straight leaves a turn or a mirror "
        "image open; let the robots drive curves, as robot.probe() does"
    )
