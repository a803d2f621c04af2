"""Runs a user's estimator as a filter method. Whatever it does wrong leaves the robot lost, and the node running."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import msgpack
import numpy as np

from covey.agents.behaviours.interface import Neighbour
from covey.agents.behaviours.packing import pack_value
from covey.agents.behaviours.reports import one_line, own_traceback
from covey.agents.estimator.interface import Estimator, MeasuredRange, Measurements, PeerMessage, PoseEstimate
from covey.agents.range_buffer import MAX_RANGE, MAX_WAITING, MIN_SIGMA
from covey.agents.settings import NodeSettings
from covey.bus.envelope import Refused
from covey.bus.records_message import MAX_BODY_BYTES
from covey.files.places import MAX_COORDINATE
from covey.fusion.filter.cloud import Cloud
from covey.fusion.filter.state import ENSEMBLE_SIZE, Estimate, Motion, PositionBelief, Status
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.rotations import normalised, quaternion, rotate
from covey.sensors.samples import Ranges

MAX_SENT = 8  # messages in one step
UNKNOWN_DISTANCE = 1000.0  # m, the sigma that is claimed while there is no estimate


class EstimatorHost:
    """Gathers the estimator's inputs between steps, and checks what it returns."""

    def __init__(
        self,
        kind: type[Estimator],
        settings: NodeSettings,
        life: int,
        now: float,
        neighbours: Callable[[float], dict[str, Neighbour]],
    ) -> None:
        self._kind, self._settings, self._began, self._neighbours = kind, settings, now, neighbours
        self._random = np.random.default_rng([settings.seed, life, *settings.name.encode()])
        self._unit_errors = self._random.standard_normal((9, ENSEMBLE_SIZE)).clip(-4, 4)
        self._anchors = {name: np.array(place) for name, place in settings.anchors.items()}
        self._estimator: Estimator | None = None
        self._ranges: list[MeasuredRange] = []  # until a step, `age` holds the time of each
        self._messages: deque[PeerMessage] = deque(maxlen=MAX_WAITING)
        self._now, self._last = now, self._unknown(Status.STARTING)
        self.outbox: list[bytes] = []
        self.failure: dict[str, Any] = {}

    def add_ranges(self, sample: Ranges) -> None:
        """`sample` has been checked to hold as many values as peers."""
        unknown = [math.nan] * len(sample.peers)
        columns = sample.peers, sample.ranges, sample.sigmas or unknown, sample.bearings or unknown
        for peer, distance, sigma, bearing in zip(*columns, strict=True):
            sigma = self._settings.noise.range if math.isnan(sigma) else sigma
            if abs(distance) < MAX_RANGE and 0 <= sigma < MAX_RANGE and not math.isinf(bearing):
                self._ranges.append(MeasuredRange(peer, distance, sigma, sample.t, bearing))

    def add_message(self, t: float, source: str, payload: bytes) -> None:
        try:
            self._messages.append(PeerMessage(source, msgpack.unpackb(payload), t))
        except (ValueError, TypeError, msgpack.UnpackException):
            raise Refused("messages_malformed") from None

    def step(self, motion: Motion, _: Records) -> Estimate:
        self._now += motion.dt
        new = self._measurements(motion)
        if not self.failure:
            try:
                self._estimator = self._estimator or self._kind()
                given = self._estimator.step(new)
                self._last = self._unknown(Status.STARTING) if given is None else self._checked(given)
            except (Exception, SystemExit) as error:
                cause, traceback = one_line(error, self._kind.step), own_traceback(error, __file__)
                self.failure = {"error": cause, "traceback": traceback, "finding": "error", "failed": "estimator"}
                self._last = self._unknown(Status.LOST)
        return self._last

    def calibration(self) -> dict[str, float]:
        return {}

    def clouds(self) -> list[Cloud]:
        return []

    def errors(self) -> Array:
        root = np.diag([0.0] * 6 + self._last.attitude_sigma.tolist())
        root[:3, :3] = self._last.belief.root
        return np.asarray(root @ self._unit_errors)

    def _measurements(self, motion: Motion) -> Measurements:
        now, settings = self._now, self._settings
        ranges = [one._replace(age=max(now - one.age, 0.0)) for one in self._ranges]
        messages = [one._replace(age=max(now - one.age, 0.0)) for one in self._messages]
        self._ranges.clear()
        self._messages.clear()
        return Measurements(
            name=settings.name,
            t=now - self._began,
            dt=motion.dt,
            displacement=np.array(motion.displacement),
            turn=motion.turn,
            ranges=ranges,
            messages=messages,
            neighbours=self._neighbours(now),
            anchors=self._anchors,
            start=settings.start,
            noise=settings.noise,
            planar=settings.motion == "planar",
            height=settings.height,
            antenna=np.array(settings.antenna),
            random=self._random,
            send=self._send,
        )

    def _send(self, value: Any) -> None:
        payload = pack_value(value)
        if len(payload) > MAX_BODY_BYTES or len(self.outbox) >= MAX_SENT:
            raise ValueError(f"a step may send {MAX_SENT} values of up to {MAX_BODY_BYTES} bytes")
        self.outbox.append(payload)

    def _unknown(self, status: Status) -> Estimate:
        centre = np.mean([*self._anchors.values()], axis=0) if self._anchors else np.zeros(3)
        return self._checked(PoseEstimate(centre, UNKNOWN_DISTANCE**2 * np.eye(3), status=status))

    def _checked(self, given: PoseEstimate) -> Estimate:
        """Return the estimate in the filter's own form, or raise an error that says what is wrong with it."""
        if not isinstance(given, PoseEstimate):
            raise TypeError(f"step should return None or a covey.PoseEstimate, not {given!r:.80}")
        axes = 2 if self._settings.motion == "planar" and np.shape(given.position) == (2,) else 3
        position, covariance = np.full(3, self._settings.height), np.zeros((3, 3))
        position[:axes] = _numbers(given, "position", (axes,))
        covariance[:axes, :axes] = _numbers(given, "covariance", (axes, axes))
        covariance = (covariance + covariance.T) / 2 + MIN_SIGMA**2 * np.eye(3)
        try:
            root = np.linalg.cholesky(covariance).astype(float)
        except np.linalg.LinAlgError:
            raise ValueError("the estimate's covariance is not positive semi-definite") from None
        if not (orientation := _numbers(given, "orientation", (4,))).any():
            raise ValueError("the estimate's orientation is no quaternion")
        attitude, velocity = normalised(quaternion(orientation.tolist())), _numbers(given, "velocity", (3,))
        antenna = position + rotate(attitude, self._settings.antenna)
        belief = PositionBelief(antenna, velocity, root, self._unit_errors[:3].copy(), 0.0)
        sigmas = _numbers(given, "attitude_sigma", (3,))
        return Estimate(position, attitude, velocity, covariance, sigmas, Status(given.status), belief)


def _numbers(given: PoseEstimate, field: str, shape: tuple[int, ...]) -> Array:
    numbers = np.array(getattr(given, field), float)
    if numbers.shape != shape or not (abs(numbers) < MAX_COORDINATE ** len(shape)).all():
        raise ValueError(f"the estimate's {field} should be finite numbers of shape {shape}")
    return numbers
