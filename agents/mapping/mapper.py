"""Makes an agent's submaps, asks for everyone's to be merged, and keeps its pose on the map that comes back."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from covey.agents.behaviours.frames import Transform
from covey.agents.behaviours.interface import Relative
from covey.agents.events import Merge
from covey.agents.mapping import formats
from covey.agents.mapping.submap_store import SubmapStore
from covey.agents.neighbours import Neighbours
from covey.agents.settings import Mapping, NodeSettings
from covey.bus.records_message import Origin
from covey.fusion.filter.state import Estimate, Motion
from covey.fusion.kernels.rotations import Quaternion, Triple, plus, rotate, triple
from covey.fusion.mapping.keyframes import Sighting
from covey.fusion.mapping.localiser import Localiser
from covey.fusion.mapping.reckoning import OdometryPose
from covey.fusion.mapping.submap_builder import SubmapBuilder
from covey.fusion.mapping.submaps import COMMON_FRAME, Fix, Group, SeenRobot, frame_of
from covey.sensors.samples import Vector, View

RANGED_INFLATION = 2.0  # of such a sighting's sigmas, for both robots make it from the same ranges and odometry


class Mapper:
    """Holds one agent's side of the shared map: its odometry, its submaps, everyone's submaps and the last merge."""

    def __init__(
        self,
        settings: NodeSettings,
        mapping: Mapping,
        origin: Origin,
        now: float,
        start: Fix | None,
        counters: Counter[str],
    ) -> None:
        self._origin, self._noise, self._counters = origin, settings.noise, counters
        planar = settings.motion == "planar"
        self._pose, self._velocity = OdometryPose(now), np.zeros(3)
        self._submap_builder = SubmapBuilder(self._pose, start, mapping.submap, self._noise.velocity, self._noise.gyro)
        self._localiser = Localiser(self._pose, start, planar)
        self.store = SubmapStore(planar, least_pause=mapping.submap / 2)
        self.frame = COMMON_FRAME if start else frame_of(origin)
        self._groups: list[Group] = []
        self._submaps, self._merging, self._merged_at = 0, False, -math.inf

    def move(self, motion: Motion) -> Estimate:
        """Advance the odometry, and return the pose on the map."""
        self._pose = self._pose.after(motion, self._noise.velocity, self._noise.gyro)
        self._velocity = np.array(motion.displacement) / motion.dt
        return self._localiser.estimate(self._pose, self._velocity)

    def see(self, view: View, then: tuple[Triple, Quaternion], neighbours: Neighbours) -> None:
        """Add a view's sightings. `then` is the pose that it was taken from, in the present body frame."""
        things: list[tuple[str | SeenRobot, Vector]] = [*view.landmarks.items()]
        for name, point in (view.robots or {}).items():
            if (peer := neighbours.peers.get(name)) and peer.life >= 0:
                things.append((SeenRobot(name, peer.life, peer.flight - peer.clock.lag), point))
        noise, pose = self._noise, self._pose
        for thing, point in things:
            place = plus(pose.position, rotate(pose.attitude, plus(then[0], rotate(then[1], triple(point)))))
            sigmas = (noise.range, noise.bearing * math.hypot(*point)) if view.polar else (noise.sighting,) * 2
            self._submap_builder.see(thing, Sighting(view.t, place, sigmas[0], sigmas[1]))

    def see_by_ranges(self, t: float, relative: dict[str, Relative], neighbours: Neighbours) -> None:
        """Add a sighting of each neighbour that ranges and odometry have placed, so that radios tie maps together."""
        for name, (point, covariance) in relative.items():
            peer, line = neighbours.peers[name], point / max(math.hypot(*point), 1e-3)
            place = plus(self._pose.position, rotate(self._pose.attitude, triple(point.tolist())))
            along, across = (
                RANGED_INFLATION * math.sqrt(part) for part in (line @ covariance @ line, covariance.trace())
            )
            robot = SeenRobot(name, peer.life, peer.flight - peer.clock.lag)
            self._submap_builder.see(robot, Sighting(t, place, along, across))

    def build_submaps(self, fix: Fix | None, write: Callable[[bytes, bytes], None]) -> None:
        """Add a keyframe if one is due, and write the submap that this completes, if any."""
        keyframe, submap = self._submap_builder.step(self._pose, fix)
        if keyframe:
            self._localiser.add(keyframe)
        if submap and self._submaps >= formats.MAX_SUBMAPS:
            self._counters["submaps_over_limit"] += 1
        elif submap:
            key, body = formats.submap_key(self._submaps), formats.pack_submap(submap)
            write(key, body)
            self._submaps += 1
            self._counters.update(submaps=1, submap_bytes=len(key) + len(body))

    def job(self, now: float, last: bool = False) -> list[Merge]:
        """Return the next merge job, or nothing while one is running."""
        if self._merging or (job := self.store.job(now, last)) is None:
            return []
        self._merging = True
        return [Merge(job)]

    def adopt(self, now: float, result: bytes) -> Transform:
        """Take a merge's result, which may put the agent in another frame. An empty result is a failure.

        Return T = after · before⁻¹, of the robot's pose. Whatever is moved by T keeps its place relative to the robot.
        """
        self._merging, before = False, self._pose_on_map()
        self._counters["merges" if result else "merges_failed"] += 1
        if result:
            self._groups, self._merged_at = formats.unpack_groups(result), now
            if (group := self._own_group()) and self._localiser.adopt(group.members[self._origin], group.landmarks):
                self.frame = group.frame
        return before.inverse().then(self._pose_on_map())

    def describe(self, frame: str, offset: float) -> dict[str, Any]:
        """Return its part of world/NAME.json: the map in `frame`, and who is in which frame."""
        group = next((group for group in self._groups if group.frame == frame), Group(frame, {}, {}, 0, 0))
        landmarks = {
            name: {"mean": mean.tolist(), "cov": cov.tolist(), "sources": sources, "quarantined": []}
            for name, (mean, cov, sources) in group.landmarks.items()
        }
        frames = {one.frame: sorted({name for name, _ in one.members}) for one in self._groups}
        changed = round(self._merged_at - offset, 3) if self._groups else None
        mapping = {"frames": frames, "observations": group.observations, "rejected": group.rejected}
        return {"landmarks": landmarks, "landmarks_changed": changed, "mapping": mapping}

    def _pose_on_map(self) -> Transform:
        estimate = self._localiser.estimate(self._pose, self._velocity)
        return Transform.of_pose(estimate.position, estimate.attitude)

    def _own_group(self) -> Group | None:
        return next((group for group in self._groups if self._origin in group.members), None)
