"""covey's poses, ranges, scans and maps as messages in Foxglove's protobuf schemas. `stamp` is in nanoseconds."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from foxglove_schemas_protobuf.FrameTransform_pb2 import FrameTransform
from foxglove_schemas_protobuf.Grid_pb2 import Grid
from foxglove_schemas_protobuf.LaserScan_pb2 import LaserScan
from foxglove_schemas_protobuf.Log_pb2 import Log as LogLine
from foxglove_schemas_protobuf.PoseInFrame_pb2 import PoseInFrame
from foxglove_schemas_protobuf.SceneUpdate_pb2 import SceneUpdate
from scipy.spatial.transform import Rotation

from covey.agents.world.snapshot import Snapshot
from covey.fusion.kernels.arrays import Array
from covey.fusion.mapping.submaps import COMMON_FRAME
from covey.sensors.samples import Scan, Vector
from covey.viewer import colours
from covey.viewer.export.log_folder import even_beams
from covey.viewer.site import Site

Message = Any
Keys = dict[str, Any]

FREE, UNKNOWN, OCCUPIED = 0, 50, 100
MAX_CELLS = 16_000_000
MARK, FONT = 0.25, 13  # m; pixels
RANGE_SHOWN = 1  # s


def pose(stamp: int, frame: str, numbers: Sequence[float]) -> Message:
    """`numbers` are a position and perhaps a quaternion."""
    return PoseInFrame(timestamp=_time(stamp), frame_id=frame, pose=_pose(numbers))


def transform(stamp: int, parent: str, child: str, numbers: Sequence[float]) -> Message:
    placed = _pose(numbers)
    return FrameTransform(
        timestamp=_time(stamp),
        parent_frame_id=parent,
        child_frame_id=child,
        translation=placed["position"],
        rotation=placed["orientation"],
    )


def ellipsoid_shapes(covariances: Array) -> Array:
    """Return rows of a quaternion and three diameters, for ellipsoids whose half axes are the deviations."""
    variances, axes = np.linalg.eigh(np.nan_to_num(covariances))
    axes[..., 0] *= np.sign(np.linalg.det(axes))[:, None]
    return np.hstack([Rotation.from_matrix(axes).as_quat(), 2 * np.sqrt(variances.clip(1e-8))])


def ellipsoid(stamp: int, frame: str, name: str, status: str, place: Vector, shape: Vector, colour: str) -> Message:
    sphere = {"pose": _pose([*place, *shape[:4]]), "size": _xyz(shape[4:]), "color": _colour(colour, 0.35)}
    label = _label(place, name if status == "tracking" else f"{name} {status}", colours.of_status(status))
    entity = _entity(stamp, frame, name, spheres=[sphere], texts=[label], metadata=[{"key": "status", "value": status}])
    return SceneUpdate(entities=[entity])


def ranges(
    stamp: int, frame: str, place: Vector | None, measured: Iterable[tuple[str, float, Vector | None]]
) -> Message:
    """Draw each range from `place` towards its peer's, as long as it was measured, where both are known."""
    entities = []
    for peer, distance, there in measured:
        lines = []
        if place is not None and there is not None and math.isfinite(distance) and (apart := math.dist(place, there)):
            end = [near + (far - near) * distance / apart for near, far in zip(place, there, strict=True)]
            lines.append(_lines([place, end], colours.MUTED, 1))
        metadata = [{"key": "range", "value": repr(distance)}]
        entities.append(_entity(stamp, frame, peer, lines=lines, metadata=metadata, lifetime={"seconds": RANGE_SHOWN}))
    return SceneUpdate(entities=entities)


def scan(stamp: int, name: str, sample: Scan) -> Message:
    beams = even_beams(sample)
    first, last = sample.first, sample.first + sample.step * (len(beams) - 1)
    if sample.step < 0:  # the schema counts counter-clockwise
        beams, first, last = beams[::-1], last, first
    return LaserScan(
        timestamp=_time(stamp), frame_id=name, pose=_pose((0, 0, 0)), start_angle=first, end_angle=last, ranges=beams
    )


def site(stamp: int, drawn: Site) -> Message:
    ends = [(x, y, 0.0) for x, y in drawn.walls.reshape(-1, 2).tolist()]
    walls = [_entity(stamp, COMMON_FRAME, "/walls", lines=[_lines(ends, colours.MUTED, 2)])] if ends else []
    return SceneUpdate(entities=_marks(stamp, COMMON_FRAME, drawn.anchors, colours.MUTED) + walls)


def things(stamp: int, world: Snapshot) -> Message:
    entities = []
    for kind, colour in (("landmarks", colours.PURPLE), ("disputed", colours.BAD), ("targets", colours.WARNING)):
        entities += _marks(stamp, world["frame"], {name: one["mean"] for name, one in world[kind].items()}, colour)
    return SceneUpdate(deletions=[{"timestamp": _time(stamp), "type": "ALL"}], entities=entities)


def grid(stamp: int, world: Snapshot) -> Message | None:
    """Return a world model's cells as an occupancy grid, or None if it has none, or they lie too far apart."""
    cells = world["cells"]
    if not len(runs := np.reshape([*cells["searched"], *cells["blocked"]], (-1, 3))):
        return None
    (low, left, _), (high, _, right) = runs.min(axis=0).tolist(), runs.max(axis=0).tolist()
    if (high - low + 1) * (right - left + 1) > MAX_CELLS:
        return None
    occupancy = np.full((high - low + 1, right - left + 1), UNKNOWN, np.uint8)
    for kind, value in (("searched", FREE), ("blocked", OCCUPIED)):
        for row, first, last in cells[kind]:
            occupancy[row - low, first - left : last - left + 1] = value
    return Grid(
        timestamp=_time(stamp),
        frame_id=world["frame"],
        pose=_pose((left * cells["size"], low * cells["size"], 0)),
        column_count=occupancy.shape[1],
        cell_size={"x": cells["size"], "y": cells["size"]},
        row_stride=occupancy.shape[1],
        cell_stride=1,
        fields=[{"name": "occupancy", "offset": 0, "type": "UINT8"}],
        data=occupancy.tobytes(),
    )


def log_line(stamp: int, level: str, name: str, text: str) -> Message:
    return LogLine(timestamp=_time(stamp), level=level, name=name, message=text.encode(errors="replace").decode())


def _marks(stamp: int, frame: str, places: Mapping[str, Vector], colour: str) -> list[Keys]:
    cube = {"size": _xyz([MARK] * 3), "color": _colour(colour)}
    return [
        _entity(stamp, frame, name, cubes=[cube | {"pose": _pose(place)}], texts=[_label(place, name, colour)])
        for name, place in places.items()
    ]


def _entity(stamp: int, frame: str, name: str, **parts: Any) -> Keys:
    return {"timestamp": _time(stamp), "frame_id": frame, "id": name, "frame_locked": True, **parts}


def _label(place: Vector, text: str, colour: str) -> Keys:
    above = _pose((place[0], place[1], place[2] + 2 * MARK))
    style = {"billboard": True, "scale_invariant": True, "font_size": FONT}
    return {"pose": above, "text": text, "color": _colour(colour), **style}


def _lines(ends: Iterable[Vector], colour: str, pixels: float) -> Keys:
    style = {"type": "LINE_LIST", "thickness": pixels, "scale_invariant": True, "color": _colour(colour)}
    return {"pose": _pose((0, 0, 0)), "points": [_xyz(end) for end in ends], **style}


def _pose(numbers: Sequence[float]) -> Keys:
    return {"position": _xyz(numbers[:3]), "orientation": _xyz(numbers[3:7] or (0, 0, 0, 1))}


def _xyz(numbers: Vector) -> Keys:
    return dict(zip("xyzw", numbers, strict=False))


def _colour(colour: str, alpha: float = 1.0) -> Keys:
    return {part: level / 255 for part, level in zip("rgb", colours.rgb(colour), strict=True)} | {"a": alpha}


def _time(stamp: int) -> Keys:
    return dict(zip(("seconds", "nanos"), divmod(stamp, 10**9), strict=True))
