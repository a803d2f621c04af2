"""Learns the slow errors of the sensors while the filter runs, and only those that the data give evidence for.

This is Friedland's two-stage filter (IEEE Trans. Automatic Control, 1969). The pose filter runs as if the calibration c
were right. Beside it runs the *sensitivity* V of its error to c, and from that the innovations r add up to information
about c. With B and D the models' Jacobians with respect to c:

    V ← F V + B        E = H V + D        V ← V − K E        Λ ← Λ + Eᵀ S⁻¹ E        η ← η + Eᵀ S⁻¹ (r + E c)

Each group of parameters has a spike-and-slab prior, and is more likely exactly zero than not. The estimate is the
Bayesian model average over which groups are zero. A parameter that cannot be observed, or is not needed, stays at zero
and costs the pose nothing; one that is uncertain widens the pose's covariance.
"""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np

from covey.fusion.filter.state import ParameterGroup
from covey.fusion.kernels.arrays import Array, Indices, Records
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.matrices import add, inner, product, quadratic, sandwich, solve_lower, square_root

ALWAYS_REPORTED = ("range_scale", "range_offset", "speed_scale", "slope_slip", *(f"gyro_bias_{axis}" for axis in "xyz"))
"""`report.json` has these keys whatever the models are, with zero for a parameter that none of them has."""

MAX_GROUPS = 10  # each one doubles the cost of the model average
MAX_SIGMAS = 5.0  # past this the linear model has failed, and a scale could reach zero
SLAB_PROBABILITY = 0.1  # that a group is not zero
FADING_TIME = 600.0  # s; evidence fades, because calibrations drift
PERIOD = 1.0  # s between estimates


class Calibration:
    """Estimates all the models' parameters in one vector, `values`. `values_of[model]` is that model's part of it."""

    def __init__(self, groups_of: Mapping[Hashable, Sequence[ParameterGroup]]) -> None:
        listed = [(model, index, group) for model, groups in groups_of.items() for index, group in enumerate(groups)]
        if len(listed) > MAX_GROUPS:
            raise ValueError(f"the models have {len(listed)} groups of parameters, and at most {MAX_GROUPS} fit")
        listed.sort(key=lambda entry: not entry[2].names)  # the reported ones come first
        self._names = [name for _, _, group in listed for name in group.names]
        owners = [(model, index) for model, index, group in listed for _ in group.sigmas]
        self._columns: dict[Hashable, Indices] = {}
        for model in groups_of:
            own = sorted((index, column) for column, (owner, index) in enumerate(owners) if owner is model)
            self._columns[model] = np.array([column for _, column in own], np.int64)

        shares = np.array(list(itertools.product(*((0, *group.shares) for _, _, group in listed))), float)
        chosen = np.ceil(shares)
        sizes = np.array([len(group.sigmas) for _, _, group in listed], int)
        sigmas = [sigma for _, _, group in listed for sigma in group.sigmas]
        self._sigmas = np.ascontiguousarray(np.repeat(shares, sizes, axis=1) * sigmas)
        self._log_prior = chosen @ [
            math.log(SLAB_PROBABILITY / (1 - SLAB_PROBABILITY) / len(group.shares)) for _, _, group in listed
        ]
        self._slabs_of = {model: chosen @ [owner is model for owner, _, _ in listed] for model in groups_of}
        self.forget()

    def forget(self) -> None:
        """Drop all the evidence, and return to the prior."""
        size = self._sigmas.shape[1]
        self.sensitivity: Array = np.zeros((9, size))
        self._information, self._evidence = np.zeros((size, size)), np.zeros(size)
        self._age = self._since_estimate = 0.0
        self._estimate()

    def add_columns(self, target: Array, model: Hashable, jacobian: Array) -> None:
        """Add a Jacobian with respect to one model's parameters to one with respect to all."""
        _add_columns(target, self._columns[model], jacobian)

    def predict(self, transition: Array, model: Hashable, jacobian: Array) -> None:
        """Take the sensitivity through a step of the motion model:  V ← F V + B."""
        self.sensitivity = product(transition, self.sensitivity)
        self.add_columns(self.sensitivity, model, jacobian)

    def effect_on(self, rows: Records, direct: Array) -> Array:
        """Turn D into E = H V + D, in place. Add the parameters' uncertainty to each row's `variance`."""
        return _effect_on(rows, direct, self.sensitivity, self._slab_covariance)

    def update(self, rows: Records, effect: Array, gain: Array, jacobian: Array, learn: bool) -> None:
        """Take the sensitivity through the measurement update and, with `learn`, gather the innovations' evidence."""
        _update(self.sensitivity, self._information, self._evidence, self.values, rows, effect, gain, jacobian, learn)

    def revise(self, dt: float, extra_log_odds: Iterable[tuple[Hashable, float]] = ()) -> Array | None:
        """Estimate the parameters anew, once in a PERIOD. Return the deviation by which that moves the pose.

        `extra_log_odds` pairs a model with what it adds to the prior log-odds that each of its groups is not zero.
        """
        self._age += dt
        self._since_estimate += dt
        if self._since_estimate < PERIOD - dt / 2:
            return None
        fade = math.exp(-self._since_estimate / FADING_TIME)
        self._information *= fade
        self._evidence *= fade
        self._since_estimate, before = 0.0, self.values
        self._estimate(sum(odds * self._slabs_of[model] for model, odds in extra_log_odds))
        return self.sensitivity @ (self.values - before)

    def widen(self, covariance: Array, correlation_time: float, adrift: bool = False) -> tuple[Array, float]:
        """Add the parameters' uncertainty, V P_c Vᵀ, to an error state's covariance and to its correlation time.

        A robot that is `adrift` would not notice a bias, so it takes no group to be zero.
        """
        age, of_parameters = min(self._age, FADING_TIME), self._slab_covariance if adrift else self._covariance
        return covariance, _widen(covariance, correlation_time, self.sensitivity, of_parameters, age)

    def perturbations(self, unit: Array) -> Array:
        """Return the error state that the parameters' uncertainty causes, for each column of the draws `unit`."""
        draws = np.take(unit, range(len(self.values)), axis=0, mode="wrap")
        return self.sensitivity @ square_root(self._covariance) @ draws

    def summary(self) -> dict[str, float]:
        return dict.fromkeys(ALWAYS_REPORTED, 0.0) | dict(zip(self._names, self.values.tolist(), strict=False))

    def _estimate(self, extra_log_prior: Array | float = 0.0) -> None:
        # The gate takes no group to be zero, or a large error would be rejected as outliers and never show itself.
        self.values, self._covariance, self._slab_covariance = _averaged(
            self._information, self._evidence, self._sigmas, self._log_prior + extra_log_prior
        )
        self.values_of = {model: self.values[columns] for model, columns in self._columns.items()}


@kernel
def _add_columns(target: Array, columns: Indices, block: Array) -> None:
    if block.shape != (len(target), len(columns)):
        raise ValueError("a model's parameter Jacobian has the wrong shape")
    for row in range(len(target)):
        for index, column in enumerate(columns):
            target[row, column] += block[row, index]


@kernel
def _effect_on(rows: Records, effect: Array, sensitivity: Array, covariance: Array) -> Array:
    for index, row in enumerate(rows):
        for part in range(9):
            for column in range(effect.shape[1] if row.jacobian[part] else 0):
                effect[index, column] += row.jacobian[part] * sensitivity[part, column]
        row.gate_allowance = quadratic(effect[index], covariance)
        row.variance += row.gate_allowance
    return effect


@kernel
def _update(
    sensitivity: Array,
    information: Array,
    evidence: Array,
    values: Array,
    rows: Records,
    effect: Array,
    gain: Array,
    jacobian: Array,
    learn: bool,
) -> None:
    taken_up = product(gain, effect)
    add(sensitivity, taken_up, -1.0)
    if not learn:
        return
    # What the pose did not take up, over the noise, equals the effect over the innovation's covariance.
    absorbed = product(jacobian, taken_up)
    total = repeated = 1e-30  # an error that lasts gives less evidence than the pose takes from it
    for row in rows:
        total, repeated = total + row.precision, repeated + row.precision * (1 + row.repeated)
    for index, row in enumerate(rows):
        uncorrected = row.residual + inner(effect[index], values)
        for i in range(len(values)):
            left_over = (effect[index, i] - absorbed[index, i]) * row.precision * total / repeated
            evidence[i] += left_over * uncorrected
            for j in range(len(values)):
                information[i, j] += left_over * effect[index, j]


@kernel
def _averaged(information: Array, evidence: Array, spreads: Array, log_prior: Array) -> tuple[Array, Array, Array]:
    """Return the parameters' mean and covariance, averaged over the hypotheses. Each row of `spreads` is one prior.

    The third result is the covariance under the last hypothesis alone, in which no group is zero.
    """
    size = len(evidence)
    means, squares, log_odds = np.zeros(spreads.shape), np.zeros((len(spreads), size, size)), log_prior.copy()
    for h, spread in enumerate(spreads):
        scaled_information, scale = np.empty((size, size)), np.zeros((size, size))
        for i in range(size):
            scale[i, i] = spread[i]
            for j in range(size):
                scaled_information[i, j] = (i == j) + spread[i] * information[i, j] * spread[j]
        root = square_root(scaled_information)
        factor = solve_lower(root, scale)  # the covariance is factorᵀ factor
        for k in range(size):
            if not spread[k]:
                continue
            along = inner(factor[k], evidence)
            log_odds[h] += along**2 / 2 - math.log(max(root[k, k], 1.0))
            for i in range(k + 1):
                means[h, i] += factor[k, i] * along
                for j in range(k + 1):
                    squares[h, i, j] += factor[k, i] * factor[k, j]

    weights = np.exp(log_odds - log_odds.max())
    weights /= weights.sum()
    mean, covariance = product(weights.reshape(1, -1), means)[0], np.zeros((size, size))
    for h, weight in enumerate(weights):
        for i in range(size):
            for j in range(size):
                covariance[i, j] += weight * (squares[h, i, j] + (means[h, i] - mean[i]) * (means[h, j] - mean[j]))
    for i in range(size):
        mean[i] = min(max(mean[i], -MAX_SIGMAS * spreads[-1, i]), MAX_SIGMAS * spreads[-1, i])
    return mean, covariance, squares[-1]


@kernel
def _widen(covariance: Array, correlation_time: float, sensitivity: Array, of_parameters: Array, age: float) -> float:
    """An error of calibration lasts about as long as the evidence took to gather."""
    added = sandwich(sensitivity, of_parameters)
    add(covariance, added, 1.0)
    total = covariance[0, 0] + covariance[1, 1] + covariance[2, 2]
    share: float = (added[0, 0] + added[1, 1] + added[2, 2]) / max(total, 1e-30)
    return correlation_time + share * max(age - correlation_time, 0.0)
