"""Troubles that come and go, such as wheel slip."""

import numpy as np

from covey.fusion.kernels.arrays import Array


class TwoStateMarkov:
    """For each of many things, whether it is in a spell just now. A two-state Markov chain."""

    def __init__(self, share: Array, mean_length: float, random: np.random.Generator) -> None:
        self._share, self._random = share, random
        self._forgetting = 1 / (mean_length * np.maximum(1 - share, 1e-6))
        self.on = random.random(share.shape) < share

    def advance(self, dt: float) -> None:
        redrawn = self._random.random(self.on.shape) > np.exp(-dt * self._forgetting)
        self.on = np.where(redrawn, self._random.random(self.on.shape) < self._share, self.on)
