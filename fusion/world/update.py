"""What one source has to say of one entity's place, as information."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from covey.fusion.filter.state import ENSEMBLE_SIZE
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import exact_kernel
from covey.fusion.world.matrices import accumulate, applied, eigen, inverted, rebuilt, times

MAX_MAGNITUDE = 1e60  # so that products of a few entries stay finite
ROUNDING = 1e-9  # of the largest eigenvalue
MIN_INFORMATION = 1e-14  # of the largest; the gate assumes this much along a direction that has none

TERM = np.dtype(
    [
        ("information", "f8", (3, 3)),
        ("vector", "f8", 3),
        ("mean", "f8", 3),
        ("covariance", "f8", (3, 3)),
        ("weighted_errors", "f8", (3, ENSEMBLE_SIZE)),  # the information times the error ensemble
    ]
)
"""An update as kernels read it."""


class BadUpdate(ValueError):
    """An update is refused. The argument is the reason: `malformed`, `not_finite`, `not_psd` or `over_limit`."""


@dataclass(frozen=True, eq=False)
class Update:
    """A source's running sum for an entity. It replaces any of a lower `sequence` with the same life and segment."""

    source: str
    entity: str
    information: ArrayLike
    """Y, the inverse of the covariance: 3 × 3, and positive semi-definite."""
    vector: ArrayLike
    """y, which is Y times the mean."""
    sequence: int = 0
    """It rises with each update that the source makes, for any entity."""
    segment: int = 0
    """Sightings that contradict the source's earlier ones take another number."""
    life: int = 0
    """It changes at each restart of the source."""
    generation: int = 0
    """How many lives came before, where `life` itself does not rise."""
    observations: int = 1
    tentative: bool = False
    """The update rests on too few sightings to outvote another, or to be held against its source."""
    errors: ArrayLike | None = None
    """An ensemble of 3 × 24 sampled errors of the mean. Column k of all sources is one joint draw."""

    @classmethod
    def of(cls, source: str, entity: str, mean: ArrayLike, covariance: ArrayLike, **fields: Any) -> Self:
        """Make an update from an estimate. It will be refused unless the covariance is positive definite."""
        mean, covariance = np.array(mean, float), np.array(covariance, float)
        if mean.shape != (3,) or covariance.shape != (3, 3):
            raise ValueError("the mean should be 3 numbers, and the covariance 3 × 3")
        information = inverted(covariance) if _is_symmetric(covariance) else covariance
        return cls(source, entity, information, applied(information, mean), **fields)

    @cached_property
    def recency(self) -> tuple[int, int, int, int]:
        """The key that orders the updates of one source."""
        return self.generation, self.life, self.sequence, self.segment

    @cached_property
    def term(self) -> bytes:
        """The update as one record of TERM. Raises BadUpdate if it is invalid."""
        try:
            information, vector = np.array(self.information, float), np.array(self.vector, float)
            errors = np.zeros((3, ENSEMBLE_SIZE)) if self.errors is None else np.array(self.errors, float)
        except (TypeError, ValueError, OverflowError):
            raise BadUpdate("malformed") from None
        if (information.shape, vector.shape, errors.shape) != ((3, 3), (3,), (3, ENSEMBLE_SIZE)):
            raise BadUpdate("malformed")
        if not all(isinstance(number, int | np.integer) for number in (*self.recency, self.observations)):
            raise BadUpdate("malformed")
        if not (isinstance(self.source, str) and isinstance(self.entity, str)):
            raise BadUpdate("malformed")
        if not abs(np.concatenate([information.ravel(), vector, errors.ravel()])).max() < MAX_MAGNITUDE:
            raise BadUpdate("not_finite")
        term = np.zeros(1, TERM)
        if not _fill(term, *map(np.ascontiguousarray, (information, vector, errors))):
            raise BadUpdate("not_psd")
        return term.tobytes()


@exact_kernel
def _is_symmetric(matrix: Array) -> bool:
    skew = abs(matrix[0, 1] - matrix[1, 0]) + abs(matrix[0, 2] - matrix[2, 0]) + abs(matrix[1, 2] - matrix[2, 1])
    return bool(skew <= ROUNDING * (abs(matrix[0, 0]) + abs(matrix[1, 1]) + abs(matrix[2, 2])))


@exact_kernel
def _fill(terms: Records, information: Array, vector: Array, errors: Array) -> bool:
    values, vectors = eigen(information)
    largest = max(values[0], values[1], values[2])
    if not (_is_symmetric(information) and largest > 1 / MAX_MAGNITUDE):
        return False
    for axis in range(3):
        if values[axis] < -ROUNDING * largest:
            return False
        values[axis] = 1 / max(values[axis], MIN_INFORMATION * largest)
    term, covariance = terms[0], rebuilt(values, vectors)
    accumulate(term.information, information, 1.0)
    accumulate(term.covariance, covariance, 1.0)
    accumulate(term.weighted_errors, times(information, errors), 1.0)
    # One eigenvector at a time, or rounding along a direction with no information would spill into the others.
    for k in range(3):
        along = values[k] * (vectors[0, k] * vector[0] + vectors[1, k] * vector[1] + vectors[2, k] * vector[2])
        term.vector[k] = vector[k]
        for axis in range(3):
            term.mean[axis] += along * vectors[axis, k]
    return True
