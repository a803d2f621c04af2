"""Turns the ranges of a robot's several tags into those of one antenna at their centroid, for a node has only one.

The tags range to a peer in turn. With the peer at the distance d from the centroid, in the unknown direction u of the
body frame, the tag at the lever arm l reads

    r = |d u − l| + noise + b,    where b ≥ 0 is the excess of a blocked path, and usually 0.

Each round gives the posterior mean and deviation of d, summed over a grid of d and u. So no attitude is needed, and a
tag whose path is blocked is outvoted by the others.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from covey.files.places import Point
from covey.fusion.kernels.arrays import Array
from covey.recording.log import Log, Streams

MAX_ROUND = 0.5  # s in which the tags' ranges to one peer are taken together
BLOCKED_SHARE, MEAN_EXCESS = 0.2, 1.0  # of the paths; m
DISTANCES, DIRECTIONS = 32, 48  # of the grid
MIN_SIGMA = 0.03  # m, which that grid resolves
GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))

_NO_ARM = np.zeros(3)


def centroid(node: Streams) -> Point:
    x, y, z = np.mean(list(node.antennas.values()) or [(0, 0, 0)], axis=0).tolist()
    return x, y, z


def merge_antennas(log: Log, noise: float, heights: Mapping[str, float] | None) -> None:
    """Replace the ranges from or to a node with several antennas.

    `noise` is that of a range with no sigma. `heights` are those of planar robots' bodies, and None for any others.
    """
    several = {name: node for name, node in log.nodes.items() if len(node.antennas) > 1}
    arms = {
        (name, tag): np.subtract(at, centroid(one)) for name, one in several.items() for tag, at in one.antennas.items()
    }
    log.notes += [
        f"the ranges of {name}'s {len(one.antennas)} tags are combined at their centroid"
        for name, one in several.items()
    ]
    levels = {name: z + centroid(log.nodes[name])[2] for name, z in (heights or {}).items()}
    levels |= {name: place[2] for name, place in log.anchors.items()}
    for name, node in log.nodes.items():
        if not (node.tags and arms):
            continue
        own = np.array([arms.get((name, tag), _NO_ARM) for tag, _ in node.tags])
        far = np.array([arms.get((peer, tag), _NO_ARM) for peer, (_, tag) in zip(node.peers, node.tags, strict=True)])
        merged = []
        for rows in _rounds(node):
            peer = node.peers[rows[0]]
            rise = levels[peer] - levels[name] if levels.keys() >= {name, peer} else None
            merged.append((_merged(node.ranges[rows], own[rows], far[rows], noise, rise), peer))
        merged.sort(key=lambda one: one[0][0])
        node.ranges, node.peers, node.tags = np.array([row for row, _ in merged]), [peer for _, peer in merged], []


def _rounds(node: Streams) -> Iterator[list[int]]:
    """Yield rows to one peer, each from another pair of tags."""
    open_rounds: dict[str, list[int]] = defaultdict(list)
    for row, peer in enumerate(node.peers):
        rows = open_rounds[peer]
        late = rows and node.ranges[row, 0] - node.ranges[rows[0], 0] > MAX_ROUND
        if late or any(node.tags[other] == node.tags[row] for other in rows):
            yield open_rounds.pop(peer)
        if node.ranges[row, 1] > 0:
            open_rounds[peer].append(row)
        else:  # a radio's code for no range must stay one
            yield [row]
    yield from filter(None, open_rounds.values())


def _merged(rows: Array, own: Array, far: Array, noise: float, rise: float | None) -> tuple[float, ...]:
    """Return one round as t, range, sigma and bearing. `rise` is how much higher the peer is, if that is known."""
    t, ranges, sigmas, bearings = rows.T
    if ranges[0] <= 0:
        return t[0], ranges[0], sigmas[0], bearings[0]
    # The peer's own arm points in another unknown direction, and adds half its square in the plane.
    sigmas = np.sqrt(np.nan_to_num(sigmas, nan=noise).clip(MIN_SIGMA) ** 2 + np.vecdot(far, far) / 2)
    reach = np.linalg.norm(own, axis=1).max() + 3 * sigmas.max()
    distances = np.linspace(max(ranges.min() - reach, 0), ranges.min() + reach, DISTANCES)[:, None, None]
    directions = _directions(None if rise is None else rise / np.median(ranges))
    excess = ranges - np.sqrt((distances**2 - 2 * distances * (directions @ own.T) + np.vecdot(own, own)).clip(0))
    direct = np.exp(-((excess / sigmas) ** 2) / 2) / (math.sqrt(math.tau) * sigmas)
    blocked = (excess > 0) * np.exp(-abs(excess) / MEAN_EXCESS) / MEAN_EXCESS
    # If all are blocked, that is for the filter to find: the shortest counts as direct.
    share = BLOCKED_SHARE * (ranges > ranges.min())
    weights = ((1 - share) * direct + share * blocked + 1e-30).prod(axis=2).sum(axis=1) + 1e-300
    mean = np.average(distances.ravel(), weights=weights)
    variance = np.average((distances.ravel() - mean) ** 2, weights=weights)
    # The tags share most of a link's error, so their number does not shrink it.
    return t.mean(), mean, max(math.sqrt(variance), sigmas.min()), bearings[0]


def _directions(sine: float | None) -> Array:
    """Return directions that are spread evenly over the circle of this sine of elevation, or else over the sphere."""
    steps = np.arange(DIRECTIONS) + 0.5
    turns = steps * (GOLDEN_ANGLE if sine is None else math.tau / DIRECTIONS)
    z = 2 * steps / DIRECTIONS - 1 if sine is None else np.full(DIRECTIONS, sine).clip(-1, 1)
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(turns), np.sqrt(1 - z**2) * np.sin(turns), z])
