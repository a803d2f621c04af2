"""What each link's residuals have been saying of late.

Wild ranges disagree with the estimate, and with each other. When the estimate itself is wrong, they disagree with it
but agree with each other. Only the second kind moves a link's *drift*, a running mean of its residuals.
"""

import numpy as np

from covey.fusion.kernels import Array, Indices
from covey.fusion.linear import Measurements
from covey.fusion.model import MOST_LINKS, Sightings

PACE = 0.2  # of the running mean
MOST_PULL = 3.0  # standard deviations
CONTRADICTS = 2.2  # standard deviations of drift; white noise gives a third of one
RECENT = 5.0  # s


class Links:
    def __init__(self) -> None:
        self._now = 0.0
        # A link's range has its number as an index here, and its bearing that plus MOST_LINKS.
        self._used = np.full(2 * MOST_LINKS, -np.inf)
        self._residual = np.zeros(2 * MOST_LINKS)
        self._metres = np.zeros(2 * MOST_LINKS)
        self._drift = np.zeros(2 * MOST_LINKS)
        self._fixed = np.zeros(2 * MOST_LINKS, bool)

    def advance(self, dt: float) -> None:
        self._now += dt

    def interval(self, link: Indices) -> Array:
        """Seconds since each link was last used."""
        return self._now - self._used[link]

    def note(self, measured: Measurements, seen: Sightings, expected: Array) -> None:
        """`expected` is each residual's variance if all is well."""
        index = seen.link[measured.sighting]
        index[measured.ranges :] += MOST_LINKS
        residual, sigma = measured.residual, np.sqrt(expected)
        agrees = abs(residual - self._residual[index]) < 3 * sigma + 0.2 * abs(residual)
        drift = self._drift[index] * (self._now - self._used[index] < RECENT)
        pull = np.minimum(np.maximum(residual / sigma, -MOST_PULL), MOST_PULL)
        self._drift[index] = drift + PACE * agrees * (pull - drift)
        self._used[index], self._residual[index], self._fixed[index] = (
            self._now,
            residual,
            seen.fixed[measured.sighting],
        )
        self._metres[index] = abs(residual) / np.maximum(np.abs(measured.jacobian[:, :3]).sum(axis=1), 1e-6)

    def contradiction(self) -> float | None:
        """By how many metres the estimate seems wrong, if most anchors or half of all peers say that it is."""
        against = abs(self._drift) > CONTRADICTS
        if not against.any():
            return None
        recent = self._now - self._used < RECENT
        against &= recent
        peers, doubters = recent[:MOST_LINKS], against[:MOST_LINKS] | against[MOST_LINKS:]
        fixed = self._fixed[:MOST_LINKS]
        if doubters.any() and (2 * doubters.sum() >= peers.sum() or 2 * doubters[fixed].sum() > peers[fixed].sum()):
            return float(self._metres[against].max())
        return None

    def forget(self) -> None:
        self._drift[:] = 0
