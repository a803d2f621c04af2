"""Where a robot's sensors sit on its body, as /tf_static says."""

import math
from dataclasses import astuple

from covey.fusion.kernels.rotations import Quaternion, Triple, inverse, multiply, normalised, plus, rotate
from covey.runtime.ros import messages as ros

MAX_FRAMES = 2000
MAX_DEPTH = 100  # links in a chain, so that a loop ends

Placement = tuple[Triple, Quaternion]


class StaticFrames:
    """The tree of one topic's static transforms."""

    def __init__(self) -> None:
        self._links: dict[str, tuple[str, Placement]] = {}

    def add(self, message: ros.TFMessage) -> None:
        for link in message.transforms:
            child, parent = link.child_frame_id.lstrip("/"), link.header.frame_id.lstrip("/")
            offset, turn = astuple(link.transform.translation), astuple(link.transform.rotation)
            if is_pose(offset, turn) and (child in self._links or len(self._links) < MAX_FRAMES):
                self._links[child] = parent, (offset, normalised(turn))

    def placement(self, frame: str, body: str) -> Placement | None:
        """Return the pose of `frame` in `body`, or None if no chain joins them."""
        (root, (offset, turn)), (bodys_root, (bodys_offset, bodys_turn)) = self._in_root(frame), self._in_root(body)
        if root != bodys_root:
            return None
        return rotate(inverse(bodys_turn), plus(offset, bodys_offset, -1.0)), multiply(inverse(bodys_turn), turn)

    def _in_root(self, frame: str) -> tuple[str, Placement]:
        frame, offset, turn = frame.lstrip("/"), (0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 1.0)
        for _ in range(MAX_DEPTH):
            if frame not in self._links:
                break
            frame, (link_offset, link_turn) = self._links[frame]
            offset, turn = plus(link_offset, rotate(link_turn, offset), 1.0), multiply(link_turn, turn)
        return frame, (offset, turn)


def is_pose(position: Triple, orientation: Quaternion) -> bool:
    return 0.5 < math.hypot(*orientation) < 2 and math.isfinite(sum(position))
