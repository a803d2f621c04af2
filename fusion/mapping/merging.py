"""From all robots' submaps to one map for each group that is tied together.

It starts from nothing each time. So no link is ever more than provisional, and all who hold the same submaps get the
same map, whatever they held before.
"""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from covey.fusion.graph.poses import SPATIAL, from_rows, inverse, to_rows
from covey.fusion.kernels.arrays import Array, Mask
from covey.fusion.mapping.alignment import Alignment, align, moved
from covey.fusion.mapping.factor_graph import FactorGraph
from covey.fusion.mapping.submaps import COMMON_FRAME, Group, Landmark, MapMember, Origin, Submap, frame_of
from covey.fusion.mapping.tracks import Tracks, join

GATE_CHI2 = 21.1  # chi-squared of three degrees of freedom, which chance passes once in 10,000
MEDIAN_CHI2 = 2.37  # its median
MIN_SIGHTINGS = 3  # of a landmark that is put on the map
ROUGH, FINE = 1e-2, 1e-4


class Part(NamedTuple):
    """Tracks that share a frame, and the points that they place in it."""

    members: list[int]
    points: Array
    """A point that these tracks do not place is NaN."""
    sigmas: Array
    support: Array
    """How many links place each."""


def merge(submaps: Mapping[Origin, Sequence[Submap]], planar: bool) -> list[Group]:
    """Merge the submaps into one map for each connected group. Each origin's must run from its first, with no gap."""
    tracks = join(submaps)
    poses = tracks.odometry_poses()

    # Each robot alone closes its own loops, so that its map is nearly rigid.
    parts = [_solved_alone(tracks, member, poses, planar) for member in range(len(tracks.origins))]

    # Parts are joined, the best supported pair first, for as long as any two share points that agree.
    alignments = {(a, b): _aligned(parts[a], parts[b], planar) for a, b in itertools.combinations(range(len(parts)), 2)}
    live = dict(enumerate(parts))
    while found := [(alignment.support, pair, alignment.motion) for pair, alignment in alignments.items() if alignment]:
        _, (a, b), motion = max(found, key=lambda one: one[0])
        live[a] = _joined(live[a], _shifted(tracks, live.pop(b), poses, motion))
        alignments = {
            pair: _aligned(live[pair[0]], live[pair[1]], planar) if a in pair else alignment
            for pair, alignment in alignments.items()
            if b not in pair
        }

    # Parts with a fix all lie in the common frame, whether they have met or not.
    groups, anchored = [], None
    for part in live.values():
        if (placing := _to_common_frame(tracks, part, poses)) is None:
            groups.append(_solved_together(tracks, part, poses, planar, anchored=False))
        else:
            part = _shifted(tracks, part, poses, placing)
            anchored = part if anchored is None else _joined(anchored, part)
    return groups + ([_solved_together(tracks, anchored, poses, planar, anchored=True)] if anchored else [])


def _solved_alone(tracks: Tracks, member: int, poses: Array, planar: bool) -> Part:
    links = tracks.links_of([member])
    of_landmarks = links["point"] < len(tracks.landmarks)
    if of_landmarks.any():
        firm = of_landmarks & _firm(tracks, links)
        problem, points = FactorGraph(tracks, [member], planar, anchored=False), _medians(tracks, links[firm], poses)
        problem.optimise(poses, points, links[firm], True, ROUGH)
        firm[firm] = _consistent(links[firm], poses, points)
        problem.optimise(poses, points, links[firm], True, ROUGH)
        links = links[firm | ~of_landmarks]
    points = _medians(tracks, links, poses)
    support = np.bincount(links["point"], minlength=tracks.points).astype(float)
    sigmas = np.full(tracks.points, np.inf)
    np.minimum.at(sigmas, links["point"], np.maximum(links["along"], links["across"]))
    points[support == 0] = np.nan
    return Part([member], points, sigmas, support)


def _solved_together(tracks: Tracks, part: Part, poses: Array, planar: bool, anchored: bool) -> Group:
    members, offered = sorted(part.members), tracks.links_of(part.members)
    sides = np.bincount(offered["point"], minlength=tracks.points)
    offered = offered[(offered["point"] < len(tracks.landmarks)) | (sides[offered["point"]] > 1)]
    firm = offered[_firm(tracks, offered)]
    problem, points = FactorGraph(tracks, members, planar, anchored), _medians(tracks, firm, poses)
    problem.optimise(poses, points, firm, True, ROUGH)
    points = np.where(np.isnan(points), _medians(tracks, offered, poses), points)
    links = offered[_consistent(offered, poses, points)]
    problem.optimise(poses, points, links, False, FINE)

    sources: dict[int, Counter[str]] = {}
    for keypose, point, sightings in links[["keypose", "point", "sightings"]].tolist():
        if point < len(tracks.landmarks):
            sources.setdefault(point, Counter())[tracks.origins[tracks.owner[keypose]][0]] += sightings
    mapped = sorted(point for point in sources if sources[point].total() >= MIN_SIGHTINGS)
    keyposes = [tracks.keyposes([member]).tolist() for member in members]
    newest = to_rows(poses[[own[-1] for own in keyposes]], SPATIAL)
    of_poses, of_points = problem.covariances([own[-1] for own in keyposes], mapped)
    # Real errors last, and so are larger than stated. The residuals show by how much.
    scale = _variance_factor(_chi_squared(links, poses, points))
    sighted = int(np.count_nonzero(offered["sightings"]))
    return Group(
        COMMON_FRAME if anchored else frame_of(tracks.origins[members[0]]),
        {
            tracks.origins[m]: MapMember(len(own) - 1, row, scale * cov)
            for m, own, row, cov in zip(members, keyposes, newest, of_poses, strict=True)
        },
        {
            tracks.landmarks[p]: Landmark(points[p], scale * cov, dict(sources[p]))
            for p, cov in zip(mapped, of_points, strict=True)
        },
        sighted,
        sighted - int(np.count_nonzero(links["sightings"])),
    )


def _aligned(first: Part, second: Part, planar: bool) -> Alignment | None:
    support = np.minimum(first.support, second.support)
    shared = support > 0
    sigmas = np.hypot(first.sigmas[shared], second.sigmas[shared])
    return align(first.points[shared], second.points[shared], sigmas, support[shared], planar)


def _shifted(tracks: Tracks, part: Part, poses: Array, motion: Array) -> Part:
    """Return the part moved by `motion`, and move its rows of `poses` in place."""
    own = tracks.keyposes(part.members)
    poses[own] = motion @ poses[own]
    return part._replace(points=moved(motion, part.points))


def _joined(first: Part, second: Part) -> Part:
    better = (first.support >= second.support)[:, None]
    points, sigmas = np.where(better, first.points, second.points), np.minimum(first.sigmas, second.sigmas)
    return Part(first.members + second.members, points, sigmas, first.support + second.support)


def _to_common_frame(tracks: Tracks, part: Part, poses: Array) -> Array | None:
    fixes = [(keypose, fix) for keypose, fix in tracks.fixes.items() if tracks.owner[keypose] in part.members]
    if not fixes:
        return None
    keypose, fix = min(fixes, key=lambda one: one[1].attitude_sigma)
    return np.asarray(from_rows(np.array([[*fix.position, *fix.attitude]]))[0] @ inverse(poses[keypose]))


def _firm(tracks: Tracks, links: NDArray[Any]) -> Mask:
    """Select the links to start from. Where most sightings repeat, wrong associations are among those seen once."""
    of_landmarks, repeated = links["point"] < len(tracks.landmarks), links["sightings"] > 1
    mostly_repeated = 2 * np.count_nonzero(repeated & of_landmarks) > np.count_nonzero(of_landmarks)
    return np.asarray(~of_landmarks | repeated | (not mostly_repeated))


def _medians(tracks: Tracks, links: NDArray[Any], poses: Array) -> Array:
    """Return the median of the positions at which the links put each point."""
    points, links = np.full((tracks.points, 3), np.nan), np.sort(links, order=["point", "keypose"])
    seen_from = poses[links["keypose"]]
    places = np.matvec(seen_from[:, :3, :3], links["local"]) + seen_from[:, :3, 3]
    numbers, starts = np.unique(links["point"], return_index=True)
    for number, own in zip(numbers, np.split(places, starts[1:]), strict=False):
        points[number] = np.median(own, axis=0) if len(own) > 2 else own[0]
    return points


def _chi_squared(links: NDArray[Any], poses: Array, points: Array) -> Array:
    """Return each link's squared residual, whitened along and across its line of sight."""
    seen_from = poses[links["keypose"]]
    residual = np.vecmat(points[links["point"]] - seen_from[:, :3, 3], seen_from[:, :3, :3]) - links["local"]
    along = np.vecdot(residual, links["local"]) / np.maximum(np.linalg.norm(links["local"], axis=1), 1e-9)
    return np.asarray((along / links["along"]) ** 2 + (np.vecdot(residual, residual) - along**2) / links["across"] ** 2)


def _variance_factor(chi2: Array) -> float:
    """Estimate how far the stated variances are too small: max(median χ² / its expected median, 1)."""
    return max(float(np.median(chi2)) / MEDIAN_CHI2, 1.0) if len(chi2) else 1.0


def _consistent(links: NDArray[Any], poses: Array, points: Array) -> Mask:
    chi2 = _chi_squared(links, poses, points)
    return chi2 < GATE_CHI2 * _variance_factor(chi2)
