"""The gyros: the true turn rates, with a gain, a bias that wanders, and noise."""

import numpy as np

from covey.files.settings import overlaid
from covey.fusion.kernels.arrays import Array
from covey.scenarios.schema import Scenario


class Gyros:
    """A row for each agent."""

    def __init__(self, scenario: Scenario) -> None:
        each, rate = [scenario.agents.one(name) for name in scenario.agents.names], scenario.rates.gyro
        errors = [overlaid(scenario.errors, one.errors) for one in each]
        self._random = np.random.default_rng([scenario.seed, *b"gyros"])
        self._sigma = np.array([[overlaid(scenario.noise, one.noise).gyro] for one in each]) * rate**0.5
        self._gain = np.array([[1 + error.gyro_scale] for error in errors])
        self._bias = np.array([error.gyro_bias for error in errors])
        self._wander = np.array([[error.gyro_drift] for error in errors]) / rate**0.5
        self._drifts = bool(self._wander.any())

    def read(self, true_rate: Array) -> Array:
        if self._drifts:
            self._bias += self._wander * self._random.standard_normal(true_rate.shape)
        noise = self._sigma * self._random.standard_normal(true_rate.shape)
        return np.asarray(self._gain * true_rate + self._bias + noise)
