"""Decides whose radios the ids in a vendor's messages are."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from covey.recording.bags.settings import RobotTopics
from covey.recording.node_ids import by_position, named

Labels = tuple[str, str]
"""The ids of a range's two ends, as the messages have them. Either may be empty."""


class End(NamedTuple):
    """One end of a range: a robot or an anchor, and the tag if it has several."""

    node: str
    tag: str = ""


class Radios:
    """The radios of the robots and the anchors."""

    def __init__(self, robots: Mapping[str, RobotTopics], anchors: Collection[str]) -> None:
        self._robots, self._anchors = robots, anchors
        self._radios = {robot.radio: End(name) for name, robot in robots.items() if robot.radio}
        self._radios |= {tag: End(name, tag) for name, robot in robots.items() for tag in robot.antennas}
        self._unnamed = [name for name, robot in robots.items() if not (robot.radio or robot.antennas)]
        self._numbered = self._unnamed if len(robots) > 1 else []  # the 1 in a lone robot's r1 says nothing
        self.notes: list[str] = []

    def ends(
        self, topic: str, pairs: Collection[Labels], is_positional: bool
    ) -> dict[Labels, tuple[End | None, End | None]]:
        """Return who measured and to whom, for each pair of ids in a topic, with None for what is not known."""
        ids, peers = ({pair[side] for pair in pairs} for side in (0, 1))
        near = {label: self._end(label, self._radios, self._numbered, self._anchors) for label in ids}
        far = {label: self._end(label, self._anchors, self._radios, self._numbered) for label in peers}
        shifted, note = by_position([label.removeprefix("A") for label in peers], self._anchors)
        if is_positional and shifted:
            far = {label: End(shifted[label.removeprefix("A")]) for label in peers}
            self.notes.append(f"{topic} {note}")

        # A robot's own topic need not say which radio is its own, if only one can be.
        words = set(re.split(r"\W", topic))
        owners = [name for name in self._robots if name in words] or list(self._robots)
        if len(owners) == 1:
            owner, to_anchors = End(owners[0]), any(end and end.node in self._anchors for end in far.values())
            if ids == {""} or (owners[0] in self._unnamed and _is_one_tag(ids) and (to_anchors or not self._anchors)):
                near = dict.fromkeys(ids, owner)
            elif owners[0] in self._unnamed and _is_one_tag(peers):
                far = {label: end or owner for label, end in far.items()}
        return {(one, other): (near[one], far[other]) for one, other in pairs}

    def _end(self, label: str, *groups: Collection[str]) -> End | None:
        """Look in the groups in turn, for a tag and an anchor may have the same number. A3 and T3 say which."""
        if (match := re.fullmatch(r"([AT])(\d+)", label)) and not named(label, *groups):
            label, groups = match[2], (self._anchors,) if match[1] == "A" else (self._radios, self._numbered)
        for group in groups:
            if name := named(label, group):
                return self._radios[name] if group is self._radios else End(name)
        return None


def _is_one_tag(labels: Collection[str]) -> bool:
    return len(labels) == 1 and not any(re.fullmatch(r"A\d+", label) for label in labels)
