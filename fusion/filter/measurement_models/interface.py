"""What the filter asks of a measurement model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from covey.fusion.filter.cloud import Cloud
from covey.fusion.filter.state import RANGES, Health, Objection, ParameterGroup, Setup, State
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.noise import NormalTable


class Step(NamedTuple):
    """What a model may need to know of the step, in order to follow an error that lasts."""

    prior: Array
    """The covariance of the state's error."""
    now: float
    correlation_time: float
    """For how long the position averages its measurements, s."""
    is_linear: bool
    """Whether the measurements are nearly linear across the prior. If not, their residuals say little."""
    normals: NormalTable


class MeasurementModel(ABC):
    """Relates one kind of reading z to the state x, as  z = h(x, c) + noise,  where c are the model's parameters.

    Only `linearise` must be written. Gating, covariance inflation, the ensemble, calibration and the innovation monitor
    then follow from its rows. A model may keep state; each hypothesis of the filter then has a deep copy of its own.
    """

    reads = RANGES
    """The key of its readings among those that a step is given. A step that has none of them does not call it."""
    parameters: Sequence[ParameterGroup] = ()
    """The slow errors, such as a sensor's offset, that the filter should calibrate for this model."""
    extra_log_odds = 0.0
    """What the model adds to the prior log-odds that each group of its parameters is not zero."""
    overcounted = 0.0
    """The share of its rows' noise that lasts, but is weighed as white. Such an error could be taken for slip."""
    channels = 1
    """How many different quantities one reading has. The innovation monitor follows each by itself."""
    fixes_position = True
    """Whether these readings alone end dead reckoning. A height, for one, does not."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    def correct(self, readings: Any, parameters: Array) -> None:
        """Remove the calibrated errors from the readings, in place. `parameters` holds the model's own."""
        return

    @abstractmethod
    def linearise(self, readings: Any, state: State) -> Records:
        """Return a row of LINEARISED for each scalar, with its residual z − h(x), Jacobian ∂h/∂x and noise variance.

        The rows' noises must be independent, so a reading with a full covariance is whitened first.
        """

    def parameter_jacobian(self, rows: Records, readings: Any, parameters: Array) -> Array:
        """Return ∂h/∂c, with a row for each of `rows`. Only a model that has parameters is asked."""
        raise NotImplementedError(f"{type(self).__name__} has parameters, so it must give their Jacobian")

    def screen(self, rows: Records, readings: Any, step: Step) -> None:
        """Allow in the rows for errors that last, just before the gate. By default there are none."""
        return

    def weigh(self, cloud: Cloud, rows: Records, readings: Any, state: State) -> None:
        """Add each particle's log-likelihood, −Σ weight · min(residual², cap), to its log-weight.

        By default the residuals come from the linearisation at `state`. A model overrides this if h bends across the
        cloud, or if its noise has another shape.
        """
        residuals = rows["residual"][:, None] - rows["jacobian"] @ cloud.deviations_from(state)
        cloud.log_weights -= rows["weight"] @ np.minimum(residuals**2, rows["cap"][:, None])

    def observe(self, rows: Records, readings: Any) -> None:
        """Learn from this model's innovations, as one that keeps a state for each link must. By default do nothing."""
        return

    def objection(self) -> Objection | None:
        """Return a better place, if the last readings have shown one. The filter then goes there."""
        return None

    def hidden_covariance(self) -> Array | None:
        """Return the covariance of an error that the model suspects in the pose, but cannot yet correct."""
        return None

    def restart(self) -> None:
        """Drop whatever was learnt from the pose, which has turned out to be wrong."""
        return

    def report(self, health: Health) -> None:
        """Fill in what this model has learnt of its lasting errors."""
        return
