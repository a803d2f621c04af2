"""The frame of a survey, which three of its anchors fix."""

from typing import NamedTuple, Self

import numpy as np

from covey.fusion.kernels.arrays import Array


class Frame(NamedTuple):
    """The three anchors that fix a survey's origin and axes."""

    origin: int
    ahead: int
    """This anchor lies on the x axis."""
    left: int
    """This anchor has a positive y and, if heights are not known, z = 0."""

    @classmethod
    def chosen(cls, layout: Array) -> Self:
        """Choose the first anchors that lie well apart, for a short baseline magnifies every error."""
        spans = layout - layout[0]
        ahead = _first_far(np.linalg.norm(spans, axis=1), [0])
        along = _unit(spans[ahead])
        return cls(0, ahead, _first_far(np.linalg.norm(spans - np.outer(spans @ along, along), axis=1), [0, ahead]))

    def place(self, layouts: Array) -> Array:
        """Express one layout or a batch in this frame. With three axes, the sign of z is left as it comes."""
        spans = layouts - layouts[..., self.origin, None, :]
        x, side = _unit(spans[..., self.ahead, :]), spans[..., self.left, :]
        y = _unit(side - (side * x).sum(axis=-1, keepdims=True) * x)
        axes = (x, y) if layouts.shape[-1] == 2 else (x, y, np.cross(x, y))
        return np.asarray(spans @ np.stack(axes, axis=-1))


def _first_far(distances: Array, taken: list[int]) -> int:
    distances = distances.copy()
    distances[taken] = -1
    return int((distances >= 0.6 * distances.max()).argmax())


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12))
