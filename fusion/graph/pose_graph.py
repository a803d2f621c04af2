"""The pose graph that a merge takes."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from covey.fusion.graph.poses import inverse, logarithm
from covey.fusion.kernels.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Graph:
    """The poses of all robots, numbered from 0, and all edges."""

    guesses: Array
    """Each pose in its robot's frame; NaN where none is given."""
    ends: Indices
    """Two poses per edge."""
    measured: Array
    """The second pose, as seen from the first."""
    information: Array
    is_link: Mask
    """A link is provisional. Any other edge is trusted."""

    @property
    def size(self) -> int:
        """A pose's degrees of freedom."""
        return int(self.information.shape[-1])

    def components(self, edges: Mask) -> Indices:
        """Return, for each pose, the lowest pose that those edges connect it to."""
        count, ends = len(self.guesses), self.ends[edges]
        _, labels = connected_components(coo_array((np.ones(len(ends)), ends.T), (count, count)), directed=False)
        lowest: Indices = np.unique(labels, return_index=True)[1][labels]
        return lowest

    def residuals(self, poses: Array, edges: Indices) -> Array:
        first, second = self.ends[edges].T
        return logarithm(inverse(poses[first] @ self.measured[edges]) @ poses[second], self.size)

    def chi_squared(self, poses: Array, edges: Indices) -> float:
        residuals = self.residuals(poses, edges)
        return float(np.einsum("ni,nij,nj->", residuals, self.information[edges], residuals))

    def loops(self, edges: Mask) -> int:
        """Count the independent cycles among those edges. A repeated pair counts once."""
        pairs = np.unique(np.sort(self.ends[edges], axis=1) @ [len(self.guesses), 1])
        return len(pairs) - len(self.guesses) + len(np.unique(self.components(edges)))


@dataclass(frozen=True)
class Sightings:
    """Points as seen from poses. The landmarks are numbered from 0, and each has a sighting."""

    poses: Indices
    landmarks: Indices
    measured: Array
    """x, y and z in the pose's frame."""
    information: Array

    def __len__(self) -> int:
        return len(self.poses)

    @property
    def axes(self) -> int:
        return int(self.information.shape[-1])

    def made_from(self, poses: Mask) -> tuple["Sightings", Indices]:
        """Return the sightings from those poses, and the numbers that their landmarks had."""
        rows = poses[self.poses]
        kept, numbers = np.unique(self.landmarks[rows], return_inverse=True)
        return Sightings(self.poses[rows], numbers, self.measured[rows], self.information[rows]), kept

    def first_places(self, poses: Array) -> Array:
        """Place each landmark by its first sighting."""
        first = np.unique(self.landmarks, return_index=True)[1]
        frames = poses[self.poses[first]]
        return np.asarray(np.matvec(frames[:, :3, :3], self.measured[first]) + frames[:, :3, 3])
