"""Builds the filter that `filter.method` and `filter.motion_model` name. A new model is listed here."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from covey.fusion.filter.cloud import Cloud
from covey.fusion.filter.dpf import Dpf
from covey.fusion.filter.ekf.filter import Ekf
from covey.fusion.filter.measurement_models.bearing import BearingModel
from covey.fusion.filter.measurement_models.interface import MeasurementModel
from covey.fusion.filter.measurement_models.range import RangeModel
from covey.fusion.filter.motion_models.constant_velocity import ConstantVelocityModel
from covey.fusion.filter.motion_models.interface import MotionModel
from covey.fusion.filter.motion_models.odometry import OdometryModel
from covey.fusion.filter.published import PublishedDpf
from covey.fusion.filter.state import Estimate, Motion, Setup
from covey.fusion.kernels.arrays import Array, Records

MOTION_MODELS: dict[str, Callable[[Setup], MotionModel]] = {
    "odometry": OdometryModel,
    "constant_velocity": ConstantVelocityModel,
}
MEASUREMENT_MODELS: list[Callable[[Setup], MeasurementModel]] = [RangeModel, BearingModel]


class Method(Protocol):
    """What an agent needs of its filter."""

    def step(self, motion: Motion, ranges: Records, /) -> Estimate:
        """Take one step. `ranges` holds records of RANGE_MEASUREMENT, whose distances are left calibrated."""

    def calibration(self) -> dict[str, float]:
        """Return the sensors' errors that have been learnt, by name."""

    def clouds(self) -> list[Cloud]:
        """Return the particles, if there are any, for display."""

    def errors(self) -> Array:
        """Return the last estimate's 9 × ENSEMBLE_SIZE ensemble perturbations. Each evolves as a true error would."""


def make_filter(method: str, setup: Setup, random: np.random.Generator) -> Method:
    """Build a filter. `range_only` is `dpf` at constant velocity, and `dead_reckoning` is `dpf` given no ranges."""
    motion = MOTION_MODELS["constant_velocity" if method == "range_only" else setup.motion_model](setup)
    if method in ("published", "published_no_mapping"):
        return PublishedDpf(setup, random, motion, mapping=method == "published")
    measurements = [model(setup) for model in MEASUREMENT_MODELS]
    return (Ekf if method == "ekf" else Dpf)(setup, random, motion, measurements)
