"""Follows how large the estimate's error really is, whatever neighbours have fed each other.

Each node propagates an ensemble of sampled errors, its *perturbations*, through the same linear steps as its estimate,
with fresh noise wherever the estimate meets noise:

    eₖ ← F eₖ + G n        eₖ ← eₖ − K (H eₖ − H_peer e_peer,ₖ + noise)

Member k is updated against each neighbour's member k. So every loop that an error can take through the swarm, a member
takes too. The ensemble thus captures the cross-correlation between robots, which no single robot's posterior can see.
"""

import math

import numpy as np

from covey.fusion.filter.state import ATTITUDE, ENSEMBLE_SIZE
from covey.fusion.kernels.arrays import Array, Records, Singles
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.matrices import add, outer_product, product, square_root
from covey.fusion.kernels.noise import NormalTable

# So few members are too narrow along some direction. This much of the posterior's covariance makes up for that.
POSTERIOR_SHARE = 0.2


def unit_perturbations(rows: int, random: np.random.Generator) -> Array:
    """Draw perturbations with orthogonal rows, so that their covariance is exactly the identity."""
    return np.array(
        np.linalg.qr(random.standard_normal((ENSEMBLE_SIZE, rows))).Q.T * math.sqrt(ENSEMBLE_SIZE), order="C"
    )


class Ensemble:
    """Holds the 9 × ENSEMBLE_SIZE perturbations of one estimate."""

    def __init__(self, covariance: Array, random: np.random.Generator) -> None:
        self._noise = NormalTable(random)
        self._unit = unit_perturbations(9, random)
        self.restart(covariance)

    def restart(self, covariance: Array) -> None:
        """Give the members exactly this covariance."""
        self.perturbations = product(square_root(covariance), self._unit)

    def restart_attitude(self, covariance: Array) -> None:
        """Do so for the attitude alone, and keep what the positions know of the neighbours' errors."""
        self.perturbations[ATTITUDE] = product(square_root(covariance), self._unit)[ATTITUDE]

    def predict(self, transition: Array, noise_root: Array) -> None:
        self.perturbations = _predict(
            self.perturbations, transition, noise_root, self._noise.run(noise_root.shape[1] * ENSEMBLE_SIZE)
        )

    def update(self, rows: Records, gain: Array, jacobian: Array) -> None:
        _update(self.perturbations, rows, gain, jacobian, self._noise.run(len(rows) * ENSEMBLE_SIZE))

    def covariance(self, of_posterior: Array) -> Array:
        """Return the covariance of the true error: the members', and a share of the posterior's."""
        return _covariance(self.perturbations, of_posterior, POSTERIOR_SHARE)


@kernel
def _predict(perturbations: Array, transition: Array, noise_root: Array, normals: Singles) -> Array:
    return add(
        product(transition, perturbations),
        product(noise_root, normals.astype(np.float64).reshape(-1, ENSEMBLE_SIZE)),
        1.0,
    )


@kernel
def _update(perturbations: Array, rows: Records, gain: Array, jacobian: Array, normals: Singles) -> None:
    residuals = product(jacobian, perturbations)
    for index, row in enumerate(rows):
        sigma = math.sqrt(row.independent_variance)
        for member in range(ENSEMBLE_SIZE):
            residuals[index, member] += sigma * normals[index * ENSEMBLE_SIZE + member] - row.peer_perturbations[member]
    add(perturbations, product(gain, residuals), -1.0)


@kernel
def _covariance(perturbations: Array, of_posterior: Array, share: float) -> Array:
    return add(
        add(np.zeros((9, 9)), of_posterior, share), outer_product(perturbations, perturbations), 1 / ENSEMBLE_SIZE
    )
