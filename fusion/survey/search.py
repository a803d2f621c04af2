"""Finds the layouts that explain the distances, and how likely each is.

A pair's distance is either an inlier or wrong altogether, as when a wall stands between (NLOS). Inliers have the noise
that their readings show, and a bias that no averaging removes, of a size that only the misfit of the whole layout
reveals. A layout's cost is −2 log of its probability under that model.
"""

from dataclasses import dataclass

import numpy as np

from covey.fusion.kernels.arrays import Array, Mask
from covey.fusion.survey.pairs import GATE_SIGMAS, Pairs
from covey.fusion.survey.rigidity import freedoms
from covey.fusion.survey.solver import classical_mds, fit, lengths

BIASES = np.array([0, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64])  # m; standard deviations
BIAS_PRIOR = np.array([0.6, 0.08, 0.08, 0.1, 0.08, 0.04, 0.015, 0.005])
WRONG_LONG, WRONG_SHORT = 0.015, 0.002  # per m: how likely a pair is to be wrong by a given length
MAX_ROUNDS = 6


@dataclass(frozen=True)
class Candidate:
    """A layout, with the pairs that it keeps as inliers, and its cost."""

    layout: Array
    kept: Mask
    cost: float
    biases: Array
    """The probability of each of BIASES."""

    def variances(self, pairs: Pairs) -> Array:
        return np.asarray(pairs.sigma**2 + self.biases @ BIASES**2)


def batch_size(pairs: Pairs, most: int) -> int:
    """Return how many layouts to try. Work grows with the square of the anchors, and large layouts need fewer."""
    return int(np.clip(most * 150 / pairs.anchors**2, most // 8, most))


def search(pairs: Pairs, axes: int, random: np.random.Generator) -> list[Candidate]:
    """Search from many starts, and return the candidate layouts, best first."""
    count, size = batch_size(pairs, 96), float(np.median(pairs.distance))
    # Each start leaves out some pairs, so that a few are free of the wrong ones.
    subsets = random.random((count, len(pairs.distance))) >= np.linspace(0, 0.3, count)[:, None]
    starts = np.array([classical_mds(pairs, subset, axes) for subset in subsets])
    starts += random.normal(size=starts.shape) * size * np.resize([0.01, 0.01, 0.1, 0.5], count)[:, None, None]
    found = _settle(pairs, fit(pairs, starts, np.where(subsets, 1.0, 1e-4), steps=25), size / 16)
    for _ in range(MAX_ROUNDS):
        best = found[0]
        found = sorted(found + _settle(pairs, _near(pairs, best, count, random), 0.0), key=lambda one: one.cost)
        if found[0].cost > best.cost - 0.5:
            break
    return found


def _near(pairs: Pairs, best: Candidate, count: int, random: np.random.Generator) -> Array:
    """Return layouts one move away: an anchor mirrored in its neighbours' line or plane, or one more pair left out."""
    misfit = abs(pairs.distance - lengths(pairs, best.layout)) / np.sqrt(best.variances(pairs))
    suspects = np.argsort(-misfit * best.kept)[: min(count // 3, best.kept.sum())]
    without = best.kept & (np.arange(len(misfit)) != suspects[:, None])
    layouts, weights = [best.layout] * len(suspects), list(without)

    mirrors = []
    for anchor, joined in enumerate(pairs.neighbours(best.kept | (random.random(len(misfit)) < 0.5))):
        if joined.any():
            centre = best.layout[joined].mean(axis=0)
            normal = np.linalg.svd(best.layout[joined] - centre)[2][-1]
            mirrors.append(best.layout.copy())
            mirrors[-1][anchor] -= 2 * ((best.layout[anchor] - centre) @ normal) * normal
    misfits = np.minimum((pairs.distance - lengths(pairs, np.array(mirrors))) ** 2, 1).sum(axis=1)
    for index in misfits.argsort()[:count]:
        layouts.append(mirrors[index])
        weights.append(best.kept | (abs(pairs.distance - lengths(pairs, mirrors[index])) < 1))
    return fit(pairs, np.array(layouts), np.array(weights) / best.variances(pairs))


def _settle(pairs: Pairs, layouts: Array, scale: float) -> list[Candidate]:
    """Fit with a robust loss that tightens from `scale` (graduated non-convexity), and score each level's inliers."""
    found: dict[bytes, Candidate] = {}
    while scale > BIASES[-2]:
        layouts = fit(pairs, layouts, 1 / (scale**2 + (pairs.distance - lengths(pairs, layouts)) ** 2), steps=4)
        scale /= 2
    loose = layouts = _distinct(layouts)
    for bias in BIASES[-2::-2]:
        variances = pairs.sigma**2 + bias**2
        for _ in range(3):
            misfits = (pairs.distance - lengths(pairs, layouts)) ** 2 / variances
            layouts = fit(pairs, layouts, 1 / variances / (1 + misfits / GATE_SIGMAS**2) ** 2, steps=4)
        # A start that left out just the wrong pairs is judged as it came, before a gentler weight can spoil it.
        tried = np.concatenate([layouts := _distinct(layouts), loose])
        kept = (pairs.distance - lengths(pairs, tried)) ** 2 < GATE_SIGMAS**2 * variances
        promising = np.argsort(-kept.sum(axis=1), kind="stable")[: max(len(loose), 4)]
        for layout, mask in zip(
            fit(pairs, tried[promising], kept[promising] / variances), kept[promising], strict=True
        ):
            candidate = _weighed(pairs, layout, mask)
            found.setdefault(mask.tobytes() + np.round(candidate.cost, 2).tobytes() + _shape(layout), candidate)
    return sorted(found.values(), key=lambda one: one.cost)


def _weighed(pairs: Pairs, layout: Array, kept: Mask) -> Candidate:
    residuals = pairs.distance - lengths(pairs, layout)
    variances = pairs.sigma**2 + BIASES[:, None] ** 2
    spare = kept.sum() - freedoms(*layout.shape)
    costs = (residuals**2 / variances)[:, kept].sum(axis=1) - 2 * np.log(BIAS_PRIOR)
    costs += max(spare, 0) * np.log(2 * np.pi * variances).mean(axis=1)
    likelihoods = np.exp((costs.min() - costs) / 2)
    wrong = np.log(np.where(residuals[~kept] > 0, WRONG_LONG, WRONG_SHORT)).sum()
    return Candidate(
        layout, kept, float(costs.min() - 2 * np.log(likelihoods.sum()) - 2 * wrong), likelihoods / likelihoods.sum()
    )


def _distinct(layouts: Array) -> Array:
    return np.array(list({_shape(layout): layout for layout in layouts}.values()))


def _shape(layout: Array) -> bytes:
    """Return a key that is equal for layouts that differ by little but their frame."""
    return bytes(np.round(np.linalg.norm(layout[:, None] - layout, axis=-1) / 0.05).tobytes())
