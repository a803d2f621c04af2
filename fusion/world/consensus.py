"""Which of an entity's updates agree, and their sum.

A gate against the running belief would depend on the order of arrival, and let a liar who speaks first lock out the
truth. So the updates are compared with each other, and sources are counted, not the precision that they claim.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from covey.fusion.filter.state import ENSEMBLE_SIZE
from covey.fusion.kernels.arrays import Array, Mask, Records
from covey.fusion.kernels.compiled import exact_kernel
from covey.fusion.world.matrices import (
    accumulate,
    applied,
    eigen,
    inverted,
    mahalanobis_squared,
    rebuilt,
    squared,
    times,
)
from covey.fusion.world.update import MIN_INFORMATION, TERM, Update

GATE_CHI2 = 21.1075  # chi-squared of three degrees of freedom, which chance passes once in 10,000


def largest_agreement(updates: Sequence[Update], votes: Sequence[bool], tolerance: float) -> tuple[list[bool], int]:
    """Return which updates form the pairwise-consistent set with the most votes, and its number of votes.

    The set is a clique, found greedily. An update without a vote can still join it. Two updates agree if

        (a − b)ᵀ (Pa + Pb + tolerance² I)⁻¹ (a − b) < GATE_CHI2
    """
    agreed, count = _largest_agreement(_terms(updates), np.array(votes), tolerance**2)
    return agreed.tolist(), count


def fuse(updates: Sequence[Update]) -> tuple[Array, Array] | None:
    """Return the mean and covariance, summed in the order given, or None if some direction has no information."""
    placed, mean, covariance = _fuse(_terms(updates))
    return (mean, covariance) if placed else None


def _terms(updates: Sequence[Update]) -> Records:
    return np.frombuffer(bytearray().join([update.term for update in updates]), TERM)


@exact_kernel
def _largest_agreement(terms: Records, votes: Mask, slack: float) -> tuple[Mask, int]:
    count = len(terms)
    agree = np.ones((count, count), np.bool_)
    for i, a in enumerate(terms):
        for j in range(i):
            b = terms[j]
            agree[i, j] = agree[j, i] = (
                mahalanobis_squared(a.mean, a.covariance, b.mean, b.covariance, slack) < GATE_CHI2
            )

    # A set grows from each voter that is in none so far. Those that agree with the most join first, voters before all.
    degree = np.zeros(count, np.int64)
    for i in range(count):
        for j in range(count):
            degree[i] += (agree[i, j] and votes[j]) + 2 * votes[i]
    order = _falling_order(degree)
    best, best_votes, tried = np.zeros(count, np.bool_), 0, np.zeros(count, np.bool_)
    for seed in order:
        if votes[seed] and not tried[seed]:
            members, fits = np.zeros(count, np.bool_), agree[seed].copy()
            for i in order:
                if fits[i]:
                    members[i] = tried[i] = True
                    for j in range(count):
                        fits[j] = fits[j] and agree[i, j]
            while _dropped_outlier(terms, members, slack):
                pass
            counted = 0
            for i in range(count):
                counted += members[i] and votes[i]
            if counted > best_votes:
                best, best_votes = members, counted
    return best, best_votes


@exact_kernel
def _falling_order(values: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return a stable argsort, largest first. numba's own sort takes seconds to compile."""
    order = np.empty(len(values), np.int64)
    for i, value in enumerate(values):
        ahead = 0
        for j, other in enumerate(values):
            ahead += other > value or (other == value and j < i)
        order[ahead] = i
    return order


@exact_kernel
def _dropped_outlier(terms: Records, members: Mask, slack: float) -> bool:
    """Drop the member that is farthest outside the gate about the sum of the rest, if there is one.

    Twenty vague sources may each agree with a sure one that is wrong, and together refute it.
    """
    information, vector = np.zeros((3, 3)), np.zeros(3)
    for i, term in enumerate(terms):
        if members[i]:
            _add(information, vector, term.information, term.vector, 1.0)
    worst, farthest = -1, GATE_CHI2
    for i, term in enumerate(terms):
        if members[i]:
            of_rest, rest = information.copy(), vector.copy()
            _add(of_rest, rest, term.information, term.vector, -1.0)
            for axis in range(3):
                of_rest[axis, axis] += MIN_INFORMATION * (information[0, 0] + information[1, 1] + information[2, 2])
            covariance = inverted(of_rest)
            distance = mahalanobis_squared(term.mean, term.covariance, applied(covariance, rest), covariance, slack)
            if distance > farthest and members.sum() > 2:
                worst, farthest = i, distance
    if worst >= 0:
        members[worst] = False
    return worst >= 0


@exact_kernel
def _add(information: Array, vector: Array, more_information: Array, more_vector: Array, factor: float) -> None:
    accumulate(information, more_information, factor)
    for axis in range(3):
        vector[axis] += factor * more_vector[axis]


@exact_kernel
def _fuse(terms: Records) -> tuple[bool, Array, Array]:
    """Sum the terms in information form, and add the cross-covariance that their error ensembles show.

        P = (Σ Yᵢ)⁻¹        mean = P Σ yᵢ        covariance = P + P (Σ Yᵢ Eᵢ Eⱼᵀ Yⱼ over i ≠ j) P / ensemble size

    Eᵢ is source i's ensemble. Negative eigenvalues of the added part are set to zero.
    """
    information, vector = np.zeros((3, 3)), np.zeros(3)
    weighted_errors, apart = np.zeros((3, ENSEMBLE_SIZE)), np.zeros((3, 3))
    for term in terms:
        _add(information, vector, term.information, term.vector, 1.0)
        accumulate(weighted_errors, term.weighted_errors, 1.0)
        accumulate(apart, squared(term.weighted_errors), 1.0)
    values, vectors = eigen(information)
    if min(values[0], values[1], values[2]) <= MIN_INFORMATION * max(values[0], values[1], values[2]):
        return False, vector, information

    covariance, shared = inverted(information), squared(weighted_errors)
    mean = applied(covariance, vector)
    accumulate(shared, apart, -1.0)
    values, vectors = eigen(times(times(covariance, shared), covariance))
    for axis in range(3):  # so few members can seem to cancel by chance
        values[axis] = max(values[axis], 0.0) / ENSEMBLE_SIZE
    accumulate(covariance, rebuilt(values, vectors), 1.0)
    return True, mean, covariance
