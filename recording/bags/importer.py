"""From a bag to a log, with a note on each thing that was decided, skipped or found wanting."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import repeat
from pathlib import Path

import numpy as np

from covey.files.angles import degrees_notes
from covey.files.names import natural_order
from covey.files.settings import SettingError
from covey.files.wording import abridged
from covey.fusion.kernels.arrays import Array
from covey.recording.bags import motion
from covey.recording.bags.clock import follow_simulated_time
from covey.recording.bags.messages import CLOCKS, IMUS, ODOMETRY, TWISTS
from covey.recording.bags.radios import End, Labels, Radios
from covey.recording.bags.roles import find_ends, find_robots, of_type, range_topics, tag_in
from covey.recording.bags.settings import BagSettings, RobotTopics
from covey.recording.bags.storage import Bag
from covey.recording.bags.vendors import VendorTopics
from covey.recording.log import Log, Streams
from covey.recording.proposals import as_keys

MAX_LAG = 0.25  # s; stamps that are usually further than this from the bag's time are on another clock
MAX_DELAY = 5.0  # s; and so is a single stamp this far off
MIN_CLIMB = 0.05  # m/s
UNKNOWN_HEADING = 10.0  # rad
MAX_PROPOSED = 12  # anchors or tags that an error lists


class BagImport:
    """Turns a bag's topics into a log of each robot's commands, turn rates, ranges and truth."""

    def __init__(self, paths: Sequence[Path], settings: BagSettings, planar: bool | None, guess: bool = False) -> None:
        """Read the bag. If `planar` is None, the velocities decide it.

        With `guess`, a bag with no known topic of ranges is searched for one, so that `check_enough` can propose it.
        """
        self._questions: list[SettingError] = []
        self._unknown = set[str](), set[str]()
        """The ids of the radios that measured, and of their peers, which are nobody's."""
        with Bag(paths, Path(settings.definitions) if settings.definitions else None) as bag:
            self._vendors = vendors = VendorTopics(bag, settings, guess)
            self._robots = find_robots(vendors.types, settings, self._questions)
            self.range_topics = range_topics(
                vendors.types, settings, [*self._robots, *settings.anchors], vendors.ranges
            )
            named = {topic for one in self._robots.values() for topic in (one.velocity, one.imu, one.truth) if topic}
            clocks = of_type(bag.types, CLOCKS)[:1]
            self._topics = bag.read({*named, *self.range_topics, *clocks}, vendors.readers)
        self._mounts, self._settings = bag.mounts, settings
        self._off_clock: list[str] = []
        if not settings.robots and not named:
            self._robots = self._one_for_each_tag() or self._robots
        nodes = {name: Streams(antennas=dict(robot.antennas)) for name, robot in self._robots.items()}
        self.log = Log(dict(settings.anchors), nodes, bag.notes + vendors.notes)
        if settings.times == "auto":
            self.log.notes += follow_simulated_time(self._topics, next(iter(clocks), None))

        for name, robot in self._robots.items():
            self._take_velocity_and_places(self.log.nodes[name], robot)
        self.planar = self._keeps_level() if planar is None else planar
        for name, robot in self._robots.items():
            self._take_gyro(name, robot)
        unplaced = self._take_ranges()
        self._report(
            unplaced, [topic for topic in of_type(vendors.types, ODOMETRY + TWISTS + IMUS) if topic not in named]
        )

    def _one_for_each_tag(self) -> dict[str, RobotTopics]:
        """Make a robot of each of Nooploop's tags, if there are several and nothing else tells of any robot."""
        labels = {label for topic in self._topics.values() for pair in {*topic.labels} for label in pair}
        tags = [label for label in labels - self._settings.anchors.keys() if re.fullmatch("T[0-9]{1,10}", label)]
        return {tag: RobotTopics() for tag in sorted(tags, key=natural_order) if len(tags) > 1}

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
            try:
                self.log.nodes[name].gyro, notes = motion.turn_rates(table, name, robot, mount, self.planar)
                self.log.notes += notes
            except SettingError as question:
                if velocity:
                    self._questions.append(question)
                else:  # by ranges alone, no turn rate is needed
                    self._robots[name] = robot.model_copy(update={"imu": None})
                    self.log.notes.append(f"left out {robot.imu}, for robots.{name}.imu_mount {question}")

    def _take_ranges(self) -> list[str]:
        """Add the ranges to the log, and return the channels whose ends are not known."""
        rows: dict[tuple[str, str, Labels], list[int]] = defaultdict(list)
        for name in (name for name in self.range_topics if name in self._topics):
            topic = self._topics[name]
            for row, (frame, labels) in enumerate(zip(topic.frames, topic.labels or repeat(("", "")), strict=False)):
                rows[name, "" if labels[1] else frame, labels].append(row)
        ends = self._ends(rows)
        tables = {name: self._timed(name) for name in dict.fromkeys(name for name, _, _ in ends)}
        parts: dict[str, list[tuple[End, End, Array]]] = defaultdict(list)
        for channel, (near, far) in ends.items():
            parts[near.node].append((near, far, self._finite(channel[0], tables[channel[0]][rows[channel]], needed=1)))
        for node, found in parts.items():
            t, distance, variance = np.vstack([table for _, _, table in found]).T
            pairs, order = [(near, far) for near, far, table in found for _ in table], t.argsort(kind="stable")
            sigma = np.sqrt(np.where(variance > 0, variance, np.nan))
            streams = self.log.nodes.setdefault(node, Streams())
            streams.ranges = np.column_stack([t, distance, sigma, np.full(len(t), np.nan)])[order]
            streams.peers = [pairs[row][1].node for row in order.tolist()]
            if any(near.tag or far.tag for near, far, _ in found):
                streams.tags = [(pairs[row][0].tag, pairs[row][1].tag) for row in order.tolist()]
        self.log.sort_out_peers()
        unplaced = [
            (name, frame or " to ".join(filter(None, labels))) for name, frame, labels in rows.keys() - ends.keys()
        ]
        return [f"{name} ({which})" if which else name for name, which in sorted(unplaced)]

    def _ends(self, channels: Collection[tuple[str, str, Labels]]) -> dict[tuple[str, str, Labels], tuple[End, End]]:
        """Find each channel's two ends: from the ids in its messages, or else from its topic and frame."""
        unlabelled = dict.fromkeys(channel[:2] for channel in channels if not channel[2][1])
        by_names = find_ends(unlabelled, self._robots, self._settings)
        ends: dict[tuple[str, str, Labels], tuple[End, End]] = {}
        for channel, pair in by_names.items():
            one, other = (End(node, tag_in(channel, self._robots.get(node))) for node in pair)
            ends |= {whole: (one, other) for whole in channels if whole[:2] == channel and not whole[2][1]}
        radios = Radios(self._robots, self.log.anchors)
        for name, reader in self._vendors.readers.items():
            pairs = [labels for topic, _, labels in channels if topic == name and labels[1]]
            for labels, (near, far) in radios.ends(name, pairs, reader.is_positional).items():
                if near and far:
                    ends[name, "", labels] = near, far
                for unknown, label, end in zip(self._unknown, labels, (near, far), strict=True):
                    unknown.update([] if end else [label])
        self.log.notes += radios.notes
        return ends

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
            notes += degrees_notes({f"robots.{name}.{key}": getattr(robot, key) for key in ("heading", "imu_mount")})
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
        log, questions = self.log, list(self._questions)
        ranging = {end for name, node in log.nodes.items() if node.peers for end in (name, *node.peers)}
        placed = bool(log.anchors) or any(node.start is not None for node in log.nodes.values())
        if not self.range_topics and not any(len(node.commands) for node in log.nodes.values()):
            raise self._vendors.nothing_to_read(file)
        if by_ranges and self.range_topics and (self._vendors.guessed or not (ranging and placed)):
            questions.insert(0, self._unusable_ranges(bool(ranging), placed, file))
        if questions:
            first, *others = questions
            more = [f"also, {'.'.join(map(str, one.path))} {one}: {one.fix}" for one in others]
            raise SettingError(first.path, str(first), "; ".join([first.fix, *more]))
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
        ids, peers = (sorted(labels, key=natural_order) for labels in self._unknown)
        if guessed := self._vendors.guessed:
            missing.append("which fields hold them")
            lines.append(as_keys("fields", guessed))
        if not placed:
            missing.append("the anchors' places (or the robots' starts)")
            lines.append(f"'anchors: {_each([peer for peer in peers if peer not in ids], '[x, y, z]')}'")
        robot = next(iter(self._robots))
        if ids and len(self._robots) == 1:
            missing.append(f"where the tags {abridged(ids)} sit")
            lines.append(f"'robots: {{{robot}: {{antennas: {_each(ids, '[x, y, z]')}}}}}' (or a radio for each robot)")
        elif ids or not (ranging or peers):
            radios = f"which radio ({abridged(ids)})" if ids else "which radio"
            missing.append(f"{radios} is on which robot ({abridged(list(self._robots))}) or anchor")
            lines.append(f"'robots: {{{robot}: {{radio: NAME}}, ...}}'")
        elif placed and not ranging:
            missing.append(f"anchors with its own ids ({abridged(peers)})")
            lines.append(f"'anchors: {_each(peers, '[x, y, z]')}'")
        cause = f"has ranges ({abridged(self.range_topics, 2)}), but a pose also needs {', and '.join(missing)}"
        fix = f"write {' and '.join(lines)} in {file}"
        fix += ", with each NAME as the topics have it" if "NAME" in fix else ""
        if any(len(node.commands) for node in self.log.nodes.values()):
            fix += "; or do without ranges, by --set filter.method=dead_reckoning"
        return SettingError((), cause, fix)


def _each(names: Sequence[str], value: str) -> str:
    """Return YAML that gives each name this value."""
    shown = [f"{name}: {value}" for name in names[:MAX_PROPOSED] or ["NAME"]]
    return "{" + ", ".join(shown + ["..."] * (len(names) > MAX_PROPOSED or not names)) + "}"
