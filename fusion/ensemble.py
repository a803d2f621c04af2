"""Follows how large the estimate's error really is, whatever neighbours have fed each other.

Each node carries a few dozen made-up errors through the same linear steps as its estimate, with fresh noise wherever
the estimate meets noise. Where it leans on a neighbour, member k leans on that neighbour's member k. So every loop
that an error can take through the swarm, a member takes too, and the members' spread is that of the true error,
including the part that is common to the whole swarm and that no cloud can see.
"""

import numpy as np

from covey.fusion.kernels import Array, square_root
from covey.fusion.model import MEMBERS


class Ensemble:
    def __init__(self, covariance: Array, random: np.random.Generator) -> None:
        self._random = random
        # Orthogonal rows, so that a fresh ensemble has exactly the covariance asked for.
        self._unit = np.linalg.qr(random.standard_normal((MEMBERS, 9))).Q.T * np.sqrt(MEMBERS)
        self.restart(covariance)

    def restart(self, covariance: Array) -> None:
        self.errors: Array = square_root(covariance) @ self._unit

    def predict(self, transition: Array, noise_root: Array) -> None:
        self.errors = transition @ self.errors + noise_root @ self._normals(noise_root.shape[1])

    def update(self, gain: Array, jacobian: Array, noise: Array, peer_errors: Array) -> None:
        """`peer_errors` is what each peer's members do to each measurement."""
        residuals = jacobian @ self.errors - peer_errors + np.sqrt(noise)[:, None] * self._normals(len(noise))
        self.errors = self.errors - gain @ residuals

    def _normals(self, rows: int) -> Array:
        return self._random.standard_normal((rows, MEMBERS))


def covering(covariance: Array, errors: Array) -> Array:
    """`covariance`, stretched along each direction in which the `errors` spread wider."""
    root = square_root(covariance)
    whitened = np.linalg.solve(root, errors)
    spread, directions = np.linalg.eigh(whitened @ whitened.T / MEMBERS)
    axes = root @ directions
    stretched: Array = (axes * np.maximum(spread, 1)) @ axes.T
    return stretched
