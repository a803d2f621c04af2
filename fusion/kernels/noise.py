"""Cheap standard normals.

Drawing them would cost more than the rest of a step. Each draw is instead a run of one fixed table, from a random
place. Two runs are as unrelated as two fresh draws, unless they start at the very same place.
"""

import random

import numpy as np

from covey.fusion.kernels.arrays import Singles

TABLE: Singles = np.random.default_rng(0).standard_normal(2**18, dtype=np.float32)
TABLE -= TABLE.mean()


class NormalTable:
    """Hands out runs of the table, from places that a seeded generator chooses."""

    def __init__(self, generator: np.random.Generator) -> None:
        self.uniform = random.Random(int(generator.integers(2**63))).random

    def run(self, length: int) -> Singles:
        start = int(self.uniform() * (len(TABLE) - length))
        return TABLE[start : start + length]
