"""Solves the graph of one stretch of time, and learns its noise while it does.

Each iteration weighs the ranges, takes a Gauss-Newton step, and learns the variances. That needs each row's
redundancy, which is sampled: it is the mean square of what the same step leaves of unit white noise.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import hadamard

from covey.fusion.kernels.arrays import Array
from covey.fusion.smoothing.inputs import Dataset
from covey.fusion.smoothing.knots import Knots
from covey.fusion.smoothing.least_squares import LeastSquares, elimination_order, information_of, jacobian_of
from covey.fusion.smoothing.motion import MotionFactors
from covey.fusion.smoothing.nlos import LinkStates
from covey.fusion.smoothing.noise import NoiseModel
from covey.fusion.smoothing.ranging import RangeFactors
from covey.fusion.smoothing.unknowns import Rows, Unknowns

MAX_ITERATIONS, MIN_ITERATIONS, MAX_HALVINGS = 30, 8, 5
SETTLED_STEP, SETTLED_NOISE = 0.1, 0.02  # RMS of a step in the unknowns' own sigmas; the change in the log of a sigma
MAX_WORSENING = 1.5  # of the median range residual, with a sigma to spare
PROBES = 12  # samples of the redundancy
HIDDEN_BIAS = 1.4  # a link's constant bias, in sigmas of the part that wanders
BIAS_PATTERNS = 32  # a power of two; up to this many links, the effect of their biases is exact


class Graph:
    """The factor graph of a dataset from `start` to `end`. Every track must overlap that, and there must be ranges."""

    def __init__(self, data: Dataset, start: float, end: float, spacing: float) -> None:
        self.unknowns = Unknowns()
        self.knots = Knots(data, self.unknowns, start, end, spacing)
        self.ranging = RangeFactors(self.knots, data.measurements)
        self.motion = MotionFactors(self.knots, self.ranging.scale)
        self._blocks = self._linearise()
        self.order = elimination_order(self._blocks, self.unknowns)
        """The columns of the free unknowns, in the order of their elimination."""

        links, t, measured = self.ranging.links, self.ranging.measurements["t"], self.ranging.measured
        self.ranges, self._measured = slice(len(t)), slice(len(measured))
        """The first rows are those of the distances, and the next those of the angles."""
        self.link_states = LinkStates(links, t)
        self.noise = NoiseModel(self._blocks, len(t), t[measured], self.knots.span.sum() * (2 if data.planar else 3))
        self.weights = np.ones(len(self.noise.groups))
        self._probes = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (len(self.weights), PROBES))

    def solve(self, tick: Callable[[], None] = lambda: None) -> None:
        """Iterate until the tracks and the noise have settled. `tick` is called before each iteration.

        Raise RuntimeError, as SciPy and GTSAM do for a singular matrix, if the tracks end up worse than they began.
        """
        error, prediction = self.errors(), np.zeros(self.ranges.stop)
        # The stated sigma may be far too low, so the scatter from one range to the next can stand in for it.
        measured = self.ranging.measurements
        spare = np.maximum(measured["sigma"], abs(np.diff(measured["distance"], prepend=0)))
        allowed = MAX_WORSENING * (np.median(abs(error[self.ranges])) + np.median(spare))
        self.noise.begin(error)
        for iteration in range(MAX_ITERATIONS):
            tick()
            spread = np.sqrt(self.noise.sigmas()[self.ranges] ** 2 + prediction)
            self.weights[self._measured] = self.link_states.weights(-error[self.ranges], spread)[self.ranging.measured]
            self._root = root = np.sqrt(self.weights / self.noise.variances())
            self._jacobian = jacobian = jacobian_of(self._blocks, self.order, len(self.unknowns.values))
            self._problem = LeastSquares(jacobian, root)
            solved = self._problem.solve(np.column_stack([-root * error, self._probes]))
            step, samples, changes = solved[:, 0], solved[:, 1:], jacobian @ solved
            prediction = np.mean(changes[self.ranges, 1:] ** 2, axis=1)

            # The linear model's residuals, for what a step's curvature leaves behind is no noise.
            of_white_noise = np.sqrt(self.weights[:, None]) * (self._probes - root[:, None] * changes[:, 1:])
            change = self.noise.learn(root * (error + changes[:, 0]), of_white_noise)
            error = self._step(step, root, error)
            moved = np.mean(step**2 / np.mean(samples**2, axis=1))
            if iteration + 1 >= MIN_ITERATIONS and moved < SETTLED_STEP**2 and change < SETTLED_NOISE:
                break
        if not np.median(abs(error[self.ranges])) <= allowed:
            raise RuntimeError("the solution fits the ranges worse than the guess did")

    def errors(self) -> Array:
        return np.concatenate([rows.error for rows in self._blocks])

    def information(self) -> sparse.csc_array:
        """Return the information matrix of the free unknowns, in their `order`, that the covariances come from."""
        return information_of(
            sparse.diags_array(np.sqrt(self.weights / self.noise.cautious_variances())) @ self._jacobian
        )

    def bias_effects(self) -> Array:
        """Return draws of how far each unknown is moved if each link has a bias that lasts throughout.

        The solution hides most of such a bias, so its size is inferred from the bias that is seen to wander.
        """
        links, targets = self.noise.links, np.zeros((len(self.weights), BIAS_PATTERNS))
        sigmas = HIDDEN_BIAS * self.noise.lasting_sigmas()
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (links.max() + 1, BIAS_PATTERNS))
        signs[:BIAS_PATTERNS] = hadamard(BIAS_PATTERNS)[: len(signs)]
        signs[:, 0] = BIAS_PATTERNS**0.5  # a bias that all links share, such as the robot's own antenna gives
        targets[self._measured] = (self._root[self._measured] * sigmas)[:, None] * signs[links]
        effects = np.zeros((len(self.unknowns.values), BIAS_PATTERNS))
        effects[self.order] = self._problem.solve(targets)
        return effects

    def _linearise(self) -> Sequence[Rows]:
        turns = self.knots.unexplained_turns()
        return [*self.ranging.rows(turns), *self.motion.rows(turns), *self.motion.starts(), self.unknowns.priors()]

    def _step(self, step: Array, root: Array, error: Array) -> Array:
        """Take as much of the step as lowers the cost, and return the new errors."""
        values, attitude, cost = self.unknowns.values, self.knots.attitude, np.sum((root * error) ** 2)
        for length in [*0.5 ** np.arange(MAX_HALVINGS), 0.0]:
            self.unknowns.values, self.knots.attitude = values.copy(), attitude
            self.unknowns.values[self.order] += length * step
            self.knots.absorb_rotations()
            self._blocks = self._linearise()
            if np.sum((root * (error := self.errors())) ** 2) <= cost:
                break
        return error
