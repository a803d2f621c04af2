"""From a bag to a log, with a note on each thing that was decided, skipped or found wanting."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from covey.files.settings import SettingError
from covey.files.wording import abridged
from covey.fusion.kernels.arrays import Array
from covey.recording.bags import motion
from covey.recording.bags.messages import IMUS, ODOMETRY, TWISTS
from covey.recording.bags.roles import find_ends, find_robots, of_type, range_topics
from covey.recording.bags.settings import BagSettings, RobotTopics
from covey.recording.bags.storage import Bag
from covey.recording.log import Log, Streams

MAX_LAG = 0.25  # s; stamps that are usually further than this from the bag's time are on another clock
MAX_DELAY = 5.0  # s; and so is a single stamp this far off
MIN_CLIMB = 0.05  # m/s
UNKNOWN_HEADING = 10.0  # rad


class BagImport:
    """Turns a bag's topics into a log of each robot's commands, turn rates, ranges and truth."""

    def __init__(self, paths: Sequence[Path], settings: BagSettings, planar: bool | None) -> None:
        """Read the bag. If `planar` is None, the velocities decide it."""
        with Bag(paths) as bag:
            self._robots = find_robots(bag.types, settings)
            self.range_topics = range_topics(bag.types, settings, [*self._robots, *settings.anchors])
            named = {topic for one in self._robots.values() for topic in (one.velocity, one.imu, one.truth) if topic}
            self._topics = bag.read({*named, *self.range_topics})
        self.types, self._mounts, self._settings = bag.types, bag.mounts, settings
        self._off_clock: list[str] = []
        self.log = Log(dict(settings.anchors), {name: Streams() for name in self._robots}, bag.notes)

        for name, robot in self._robots.items():
            self._take_velocity_and_places(self.log.nodes[name], robot)
        self.planar = self._keeps_level() if planar is None else planar
        for name, robot in self._robots.items():
            self._take_gyro(name, robot)
        unplaced = self._take_ranges()
        self._report(unplaced, [topic for topic in of_type(bag.types, ODOMETRY + TWISTS + IMUS) if topic not in named])

    def _take_velocity_and_places(self, node: Streams, robot: RobotTopics) -> None:
        if len(table := self._table(robot.velocity, needed=6)):
            node.commands = motion.velocities(table)
        if len(table := self._table(robot.truth)):
            node.truth = np.column_stack([table[:, 0], table[:, -7:] if table[:, -4:].any() else table[:, -7:-4]])
        if robot.start is not None:
            half, prior = (robot.heading or 0.0) / 2, robot.start_known_to
            sigmas = prior.position, UNKNOWN_HEADING if robot.heading is None else prior.attitude
            node.start = np.array([*robot.start, 0, 0, math.sin(half), math.cos(half), *sigmas])

    def _keeps_level(self) -> bool:
        climbs = [abs(node.commands[:, 3]) for node in self.log.nodes.values() if len(node.commands)]
        if not climbs or max(np.percentile(climb, 99) for climb in climbs) > MIN_CLIMB:
            return False
        self.log.notes.append("no robot climbs, so motion is taken as planar; set motion to say otherwise")
        return True

    def _take_gyro(self, name: str, robot: RobotTopics) -> None:
        if robot.imu and len(table := self._table(robot.imu, needed=3)):
            velocity = self._topics.get(robot.velocity or "")
            body = (velocity and velocity.frames[0]) or "base_link"
            mount = motion.mount_between(self._mounts, body, self._topics[robot.imu].frames[0])
            self.log.nodes[name].gyro, notes = motion.turn_rates(table, name, robot, mount, self.planar)
            self.log.notes += notes

    def _take_ranges(self) -> list[str]:
        """Add the ranges to the log, and return the channels whose ends are not known."""
        rows: dict[tuple[str, str], list[int]] = defaultdict(list)
        for name in self.range_topics:
            for row, frame in enumerate(self._topics[name].frames if name in self._topics else ()):
                rows[name, frame].append(row)
        ends = find_ends(rows, self._robots, self._settings)
        tables = {name: self._timed(name) for name in dict.fromkeys(name for name, _ in ends)}
        parts: dict[str, list[tuple[str, Array]]] = defaultdict(list)
        for channel, (node, peer) in ends.items():
            parts[node].append((peer, self._finite(channel[0], tables[channel[0]][rows[channel]], needed=1)))
        for node, found in parts.items():
            t, distance, variance = np.vstack([table for _, table in found]).T
            peers, order = [peer for peer, table in found for _ in range(len(table))], t.argsort(kind="stable")
            sigma = np.sqrt(np.where(variance > 0, variance, np.nan))
            streams = self.log.nodes.setdefault(node, Streams())
            streams.ranges = np.column_stack([t, distance, sigma, np.full(len(t), np.nan)])[order]
            streams.peers = [peers[row] for row in order.tolist()]
        self.log.sort_out_peers()
        return [f"{name} ({frame})" if frame else name for name, frame in rows if (name, frame) not in ends]

    def _table(self, name: str | None, needed: int | None = None) -> Array:
        """Return a topic's rows in order of time, which is their first column."""
        if name is None or name not in self._topics:
            return np.empty((0, 0))
        table = self._finite(name, self._timed(name), needed)
        return table[table[:, 0].argsort(kind="stable")]

    def _timed(self, name: str) -> Array:
        """Choose between header stamps and recording times. A stamp is nearer the truth, if its clock was right."""
        topic, choice = self._topics[name], self._settings.times
        lag = abs(topic.recorded - topic.stamps)
        trusted = (lag < MAX_DELAY) & (np.median(lag) < MAX_LAG)
        if choice != "auto":
            trusted = (topic.stamps > 0) & (choice == "header")
        elif np.median(lag) >= MAX_LAG and topic.stamps.any():
            self._off_clock.append(name)
        return np.column_stack([np.where(trusted, topic.stamps, topic.recorded), topic.rows])

    def _finite(self, name: str, table: Array, needed: int | None) -> Array:
        """Keep the rows whose `needed` columns after the time are finite.

        Elsewhere, zero stands for what is missing.
        """
        sound = np.isfinite(table[:, 1:][:, :needed]).all(axis=1)
        if skipped := int((~sound).sum()):
            self.log.skipped_rows += skipped
            self.log.notes.append(f"{name}: skipped {skipped} messages that are not finite, or beyond their own limits")
        return np.nan_to_num(table[sound], posinf=0.0, neginf=0.0)

    def _report(self, unplaced: list[str], unused: list[str]) -> None:
        notes = self.log.notes
        for name, robot in self._robots.items():
            if read := [
                f"{key} from {topic}" for key in ("velocity", "imu", "truth") if (topic := getattr(robot, key))
            ]:
                notes.append(f"{name} has its {', '.join(read)}")
        if unused:
            notes.append(f"left out {abridged(unused)}: name a topic under robots to use it")
        if self._off_clock:
            notes.append(f"took the bag's time for {abridged(self._off_clock, 3)}, whose stamps are on another clock")
        if unplaced:
            notes.append(f"skipped the ranges of {abridged(unplaced, 3)}, whose two ends are not both known")

    def check_enough(self, by_ranges: bool, file: str) -> None:
        """Refuse a bag that can give no pose, and note what a robot lacks. `file` is where the fix belongs."""
        log = self.log
        ranging = {end for name, node in log.nodes.items() if node.peers for end in (name, *node.peers)}
        placed = bool(log.anchors) or any(node.start is not None for node in log.nodes.values())
        if not self.range_topics and not any(len(node.commands) for node in log.nodes.values()):
            cause = f"has neither velocities (Odometry or Twist) nor ranges (Range), but only {_kinds(self.types)}"
            raise SettingError(
                (), cause, f"record one of those, or name topics of plain numbers under ranges in {file}"
            )
        if by_ranges and self.range_topics and not (ranging and placed):
            raise self._unusable_ranges(bool(ranging), placed, file)
        if by_ranges and (alone := [name for name in self._robots if name not in ranging]):
            if self.range_topics:
                lack = f"no range is known to be of {abridged(alone)}: give each its radio under robots in {file}"
            else:
                lack = (
                    "the bag has no ranges (sensor_msgs/Range), so the poses are dead reckoning and drift: "
                    f"record ranges to anchors, and give the anchors' places in {file}"
                )
            log.notes.insert(0, lack)

    def _unusable_ranges(self, ranging: bool, placed: bool, file: str) -> SettingError:
        missing, lines = [], []
        if not placed:
            missing.append("the anchors' places (or the robots' starts)")
            lines.append("'anchors: {NAME: [x, y, z], ...}'")
        if not ranging:
            missing.append(f"which radio is on which robot ({abridged(list(self._robots))}) or anchor")
            lines.append(f"'robots: {{{next(iter(self._robots))}: {{radio: NAME}}, ...}}'")
        cause = f"has ranges ({abridged(self.range_topics, 2)}), but a pose also needs {' and '.join(missing)}"
        fix = (
            f"write {' and '.join(lines)} in {file}, with each NAME as the topics have it; "
            "or do without ranges, by --set filter.method=dead_reckoning"
        )
        return SettingError((), cause, fix)


def _kinds(types: Mapping[str, str]) -> str:
    return abridged(sorted({kind.rpartition("/")[2] for kind in types.values()}), 8) or "empty topics"
