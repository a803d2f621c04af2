"""Where the fits start, how they are compared, and the covariance that covers them."""

import math

import numpy as np

from covey.fusion.filter.ambiguity.geometry import Plane
from covey.fusion.filter.ambiguity.solver import HYPOTHESIS, EarlierPose
from covey.fusion.filter.state import Estimate
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.rotations import Quaternion, Triple, inverse, multiply, normalised, quaternion, rotate, triple

FAR = 1.0  # m; poses that are nearer to each other than this are one
APART_SIGMAS = 5.0  # and so are those within this many of a fit's own standard deviations
SLACK = 0.3  # of its distance to a reference, by which a drawn start may be off at first
WIDER = 1.5  # than the prior are the draws from it, so that few of them reach its edge
COVERED_CHI2 = 2.5  # the most at which a hypothesis lies, by the covariance that covers them


def at(position: Array, attitude: Quaternion, covariance: Array | float = 0.0) -> Records:
    one = np.zeros(1, HYPOTHESIS)
    one["position"], one["attitude"] = position, attitude
    one["covariance"][0, :3, :3] = covariance
    return one


def drawn(
    count: int, ranges: Records, prior: EarlierPose, height: float | None, random: np.random.Generator
) -> Records:
    """Draw starts from the prior or, where that is wider, at their distances from references. `height` is a given z."""
    starts, planar = np.zeros(count, HYPOTHESIS), height is not None
    normals = random.standard_normal((count, 3)) * [1, 1, not planar]
    attitudes = normalised(quaternion((random.standard_normal((count, 4)) * [not planar, not planar, 1, 1]).T))
    starts["attitude"] = prior.attitude if prior.attitude_variance < 1 else np.column_stack(attitudes)
    starts["prior_draw"] = WIDER * normals
    chosen = ranges[random.integers(len(ranges), size=count)] if len(ranges) else ranges
    if len(ranges) and prior.variance > np.median(chosen["distance"]) ** 2:
        offsets = normals * (chosen["distance"] / np.linalg.norm(normals, axis=1))[:, None]
        places, arms, starts["slack"] = (
            chosen["peer"] + offsets,
            triple(chosen["antenna"].T),
            SLACK * chosen["distance"],
        )
    else:
        sigma = math.sqrt(prior.variance)
        places, arms, starts["slack"] = prior.position + sigma * normals, prior.place, sigma + math.hypot(*prior.place)
    starts["position"] = places - np.column_stack(rotate(quaternion(starts["attitude"].T), arms))
    if planar:
        starts["position"][:, 2] = height
    return starts


def mirrored(original: Records, plane: Plane, planar: bool) -> Records:
    """Return a pose's mirror images. A reflection is no attitude, so the body is reflected too, in its y or its z."""
    images = np.repeat(original, 1 if planar else 2)
    images["position"] -= 2 * plane.height_of(images["position"])[:, None] * plane.normal
    turned = multiply(quaternion([*plane.normal, 0.0]), quaternion(original["attitude"][0]))
    images["attitude"] = [multiply(turned, (0, 1, 0, 0)), multiply(turned, (0, 0, 1, 0))][: len(images)]
    images["slack"] = images["prior_draw"] = 0
    return images


def moved(hypotheses: Records, place: Triple, turn: Quaternion) -> Records:
    """Carry hypotheses to the present. Their time's pose is at `place` and `turn` in the present body frame."""
    result = hypotheses.copy()
    attitudes = multiply(quaternion(hypotheses["attitude"].T), inverse(turn))
    result["attitude"] = np.column_stack(attitudes)
    result["position"] -= np.column_stack(rotate(attitudes, place))
    result["slack"] = result["prior_draw"] = 0
    return result


def spread_out(hypotheses: Records, count: int) -> Records:
    """Return at most `count` that differ, by farthest-point sampling from the first."""
    noses = np.column_stack(rotate(quaternion(hypotheses["attitude"].T), (FAR, 0.0, 0.0)))
    features, chosen = np.hstack([hypotheses["position"], noses]), [0]
    distances = np.linalg.norm(features[:, None] - features, axis=2)
    nearest = distances[0]
    while len(chosen) < count and nearest.max() > FAR / 4:
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, distances[chosen[-1]])
    return hypotheses[chosen]


def lie_apart(positions: Array, fit: Records) -> np.ndarray:
    """Return which of the positions are far from a fit, both in metres and by its own covariance."""
    offsets = np.atleast_2d(positions) - fit["position"][0]
    return np.asarray(
        (np.linalg.norm(offsets, axis=1) > FAR) & (_chi2(offsets, fit["covariance"][0]) > APART_SIGMAS**2)
    )


def angles_to(hypotheses: Records, attitude: Quaternion) -> Array:
    return np.asarray(2 * np.arccos(np.minimum(abs(hypotheses["attitude"] @ attitude), 1.0)))


def covering(estimate: Estimate, hypotheses: Records, free: Array) -> Estimate:
    """Widen the estimate by the hypotheses' second moment about it, scaled up until it covers the farthest."""
    offsets, belief = hypotheses["position"] - estimate.position, estimate.belief
    own = hypotheses["covariance"].mean(axis=0)[:3, :3]
    moment = offsets.T @ offsets / len(offsets)
    spread = own + moment * max(1.0, _chi2(offsets, own + moment).max() / COVERED_CHI2)
    # By QR, for the sum of the covariances can be too ill-conditioned to factor.
    variances, directions = np.linalg.eigh(spread)
    upper = np.linalg.qr(np.vstack([belief.root.T, (directions * np.sqrt(abs(variances))).T])).R
    root = np.ascontiguousarray(upper.T * np.sign(upper.diagonal()), dtype=np.float64)
    angle = angles_to(hypotheses, estimate.attitude).max() / math.sqrt(COVERED_CHI2)
    return estimate._replace(
        covariance=estimate.covariance + spread,
        attitude_sigma=np.maximum(estimate.attitude_sigma, angle * free[3:]),
        belief=belief._replace(root=root),
    )


def _chi2(offsets: Array, covariance: Array) -> Array:
    of_position = covariance[:3, :3] + (1e-6 + 1e-9 * covariance[:3, :3].trace()) * np.eye(3)
    return np.asarray((offsets.T * np.linalg.solve(of_position, offsets.T)).sum(axis=0))
