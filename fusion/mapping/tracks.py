"""Every robot's submaps, joined into the plain tables that a graph is made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from covey.fusion.kernels.arrays import Array
from covey.fusion.mapping.submaps import Fix, Origin, SeenRobot, Submap

SWERVE = 0.3  # of the way to the nearer keypose: how far a robot may be from the straight line between two

LINK = np.dtype(
    [
        ("keypose", "i8"),
        ("point", "i8"),
        ("local", "f8", 3),  # the point in the keypose's frame
        ("along", "f8"),
        ("across", "f8"),
        ("sightings", "i8"),  # 0 where the point is the robot itself, as another saw it
    ]
)
"""A link ties a point to a keypose. A point is a landmark, or where one robot was when another saw it."""


@dataclass(frozen=True)
class Tracks:
    """All robots' keyposes, odometry edges and observations. Keyposes are numbered through all the tracks."""

    origins: list[Origin]
    owner: NDArray[np.int64]
    """For each keypose, the number of its origin."""
    edges: Array
    """The odometry to each keypose from the one before, as 4 × 4 matrices."""
    edge_sigmas: Array
    fixes: dict[int, Fix]
    links: NDArray[Any]
    landmarks: list[str]
    """The landmarks' names. They are the first points."""
    points: int

    def keyposes(self, members: Sequence[int]) -> NDArray[np.int64]:
        return np.flatnonzero(np.isin(self.owner, members))

    def links_of(self, members: Sequence[int]) -> NDArray[Any]:
        return self.links[np.isin(self.owner[self.links["keypose"]], members)]

    def odometry_poses(self) -> Array:
        """Return every keypose in its own track's frame, by odometry alone."""
        poses = self.edges.copy()
        for index in np.flatnonzero(self.owner[1:] == self.owner[:-1]).tolist():
            poses[index + 1] = poses[index] @ poses[index + 1]
        return poses


def join(submaps: Mapping[Origin, Sequence[Submap]]) -> Tracks:
    origins = sorted(submaps)
    ordered = [(number, submap) for number, origin in enumerate(origins) for submap in submaps[origin]]
    keyposes = np.concatenate([submap.keyposes for _, submap in ordered])
    owner = np.concatenate([[number] * len(submap.keyposes) for number, submap in ordered])
    times = np.concatenate([submap.start + submap.keyposes["t"].astype(float) for _, submap in ordered])
    edges = np.tile(np.eye(4), (len(keyposes), 1, 1))
    edges[:, :3, :3], edges[:, :3, 3] = (
        Rotation.from_rotvec(keyposes["turn"].astype(float)).as_matrix(),
        keyposes["shift"],
    )
    edge_sigmas = np.column_stack([keyposes["shift_sigma"], keyposes["turn_sigma"]]).astype(float)

    landmarks = sorted({thing for _, submap in ordered for thing in submap.things if isinstance(thing, str)})
    numbers = {name: number for number, name in enumerate(landmarks)}
    spans = {origin: np.searchsorted(owner, [number, number + 1]) for number, origin in enumerate(origins)}
    links: list[tuple[Any, ...]] = []
    fixes, first, points = {}, 0, len(landmarks)
    for _, submap in ordered:
        if submap.fix:
            fixes[first] = submap.fix
        for index, thing, local, along, across, sightings, after in submap.observations.tolist():
            keypose, seen = first + index, submap.things[thing]
            if not isinstance(seen, SeenRobot):
                links.append((keypose, numbers[seen], local, along, across, sightings))
            elif seen[:2] in spans:
                low, high = spans[seen[:2]]
                t = times[keypose] + after + seen.ahead
                if times[low] <= t < times[high - 1]:
                    later = low + int(np.searchsorted(times[low:high], t, side="right"))
                    share = (t - times[later - 1]) / (times[later] - times[later - 1])
                    there, offset, sigma = _between(later, share, edges[later], edge_sigmas[later, 0])
                    links += [
                        (keypose, points, local, along, across, sightings),
                        (there, points, offset, sigma, sigma, 0),
                    ]
                    points += 1
        first += len(submap.keyposes)
    return Tracks(origins, owner, edges, edge_sigmas, fixes, np.array(links, LINK), landmarks, points)


def _between(later: int, share: float, edge: Array, sigma: float) -> tuple[int, Array, float]:
    """Interpolate along an edge. Return the nearer keypose, the offset from it, and its standard deviation."""
    offset = share * edge[:3, 3] if share < 0.5 else (share - 1) * edge[:3, 3] @ edge[:3, :3]
    return later - (share < 0.5), offset, float(np.hypot(sigma / 2, SWERVE * np.linalg.norm(offset)))
