"""Draws arrays with viser. Each name is one object in the scene, however many things it holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import viser
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from covey.files.wording import printable
from covey.fusion.kernels.arrays import Array

Mesh = tuple[Array, Any]
UPRIGHT = (1.0, 0.0, 0.0, 0.0)  # viser writes w first


def hull(points: Array) -> Mesh:
    """Return the convex hull of points that surround the origin, with its faces turned outwards."""
    faces = ConvexHull(points).simplices
    inward = np.linalg.det(points[faces]) < 0
    faces[inward] = faces[inward, ::-1]
    return points, faces


def _sphere(points: int) -> Mesh:
    z, turns = np.linspace(-1, 1, points), np.arange(points) * np.pi * (3 - 5**0.5)
    return hull(np.column_stack([np.sqrt(1 - z**2) * np.cos(turns), np.sqrt(1 - z**2) * np.sin(turns), z]))


BALL, ROUGH_BALL = _sphere(200), _sphere(40)
PYRAMID = hull(np.array([[0, 0, 1], *([x, y, -0.5] for x in (-0.7, 0.7) for y in (-0.7, 0.7))]))
DIAMOND = hull(np.vstack([np.eye(3), -np.eye(3)]))


class Canvas:
    """Draws batches of shapes by name, and hides whatever a frame did not draw again."""

    def __init__(self, scene: viser.SceneApi, origin: Array) -> None:
        """All is drawn relative to `origin`, for a browser's floats would lose half a metre in UTM coordinates."""
        self._scene, self._origin = scene, origin
        self._objects: dict[str, Any] = {}
        self._labels: dict[str, dict[str, Any]] = {}
        self._labels_made = 0
        self._drawn: set[str] = set()

    def lines(self, name: str, ends: Any, colours: Any, width: float) -> None:
        """`ends` has two points for each line, and `colours` is one for all or one for each. `width` is in pixels."""
        points = self._shifted(ends).reshape(-1, 2, 3)
        both = np.repeat(_each(_linear(colours), len(points))[:, None], 2, axis=1)
        fixed = {"thickness": width, "thickness_units": "screen"}
        self._draw(name, len(points), "add_line_segments", fixed, points=points, colors=both)

    def points(self, name: str, places: Any, colours: Any, size: float) -> None:
        points, fixed = (
            self._shifted(places),
            {"precision": "float32", "point_shape": "circle", "point_shading": "flat"},
        )
        each = _each(colours, len(points))
        self._draw(name, len(points), "add_point_cloud", fixed, points=points, colors=each, point_size=size)

    def solids(
        self, name: str, mesh: Mesh, places: Any, colours: Any, sizes: Any, turns: Any = UPRIGHT, opacity: Any = None
    ) -> None:
        points = self._shifted(places)
        fixed = {"vertices": mesh[0], "faces": mesh[1], "opacity": opacity, "flat_shading": len(mesh[0]) < 20}
        self._draw(
            name,
            len(points),
            "add_batched_meshes_simple",
            fixed | {"lod": "off", "cast_shadow": False, "receive_shadow": False},
            batched_positions=points,
            batched_wxyzs=np.broadcast_to(turns, (len(points), 4)).astype(np.float32),
            batched_scales=np.broadcast_to(sizes, (len(points), 3)).astype(np.float32),
            batched_colors=_each(_linear(colours), len(points)),
        )

    def ellipsoids(self, name: str, places: Any, covariances: Array, colours: Any, most: float) -> None:
        """Draw ellipsoids whose half axes are each covariance's standard deviations, up to `most`."""
        if not len(covariances):
            return
        variances, axes = np.linalg.eigh(np.nan_to_num(covariances))
        axes[..., 0] *= np.sign(np.linalg.det(axes))[:, None]
        turns, sizes = Rotation.from_matrix(axes).as_quat()[:, [3, 0, 1, 2]], np.sqrt(variances.clip(1e-6, most**2))
        self.solids(name, BALL if len(sizes) <= 100 else ROUGH_BALL, places, colours, sizes, turns, opacity=0.22)

    def quads(self, name: str, corners: Array, colour: Any, opacity: float | None = None) -> None:
        vertices = self._shifted(corners)
        faces = (np.arange(0, len(vertices), 4)[:, None] + [0, 1, 2, 0, 2, 3]).reshape(-1, 3).astype(np.uint32)
        fixed = {"color": colour, "opacity": opacity, "side": "double", "flat_shading": True}
        fixed |= {"cast_shadow": False, "receive_shadow": False}
        self._draw(name, len(vertices), "add_mesh_simple", fixed, vertices=vertices, faces=faces)

    def labels(self, name: str, places: Mapping[str, Any]) -> None:
        """The texts are drawn as glyphs, so none can be markup."""
        held = self._labels.setdefault(name, {})
        for text in held.keys() - places.keys():
            held.pop(text).remove()
        for text, place in places.items():
            if text not in held:
                self._labels_made += 1
                path = f"/{name}/{self._labels_made}"
                held[text] = self._scene.add_label(path, printable(text[:40]), anchor="bottom-center")
            held[text].position = self._shifted(place)[0]
        self._drawn.add(name)

    def finish(self) -> None:
        """Take away whatever has not been drawn since the last call."""
        for name in self._labels.keys() - self._drawn:
            self.labels(name, {})
        for name, drawn in self._objects.items():
            drawn.visible = name in self._drawn
        self._drawn.clear()

    def _draw(self, name: str, count: int, adder: str, fixed: Mapping[str, Any], **changing: Any) -> None:
        if not count:
            return
        self._drawn.add(name)
        if name not in self._objects:
            self._objects[name] = getattr(self._scene, adder)(f"/{name}", **fixed, **changing)
            return
        for key, value in changing.items():
            setattr(self._objects[name], key, value)  # viser sends only what has changed

    def _shifted(self, places: Any) -> Any:
        return np.nan_to_num(np.reshape(places, (-1, 3)) - self._origin).astype(np.float32)


def _linear(colours: Any) -> Array:
    """viser takes the colours of lines and solids as linear light, and would draw them washed out."""
    return np.asarray(255 * (np.asarray(colours) / 255) ** 2.2).round()


def _each(colours: Any, count: int) -> Any:
    return np.broadcast_to(np.reshape(colours, (-1, 3)), (count, 3)).astype(np.uint8)
