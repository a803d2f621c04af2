"""Decides from names and types whose each topic is. What could be meant in two ways is asked for, never guessed."""

import re
from collections.abc import Collection, Mapping

from covey.files.names import is_name
from covey.files.settings import SettingError
from covey.files.wording import abridged, suggest
from covey.recording.bags.messages import IMUS, NUMBERS, ODOMETRY, POSES, RANGES, TWISTS
from covey.recording.bags.settings import BagSettings, RobotTopics

Types = Mapping[str, str]
Channel = tuple[str, str]
"""A topic of ranges, and a frame that its messages give."""

_TAKES = {"velocity": ODOMETRY + TWISTS, "imu": IMUS, "truth": POSES + ODOMETRY}


def of_type(types: Types, kinds: Collection[str]) -> list[str]:
    return [topic for topic, kind in types.items() if kind in kinds]


def find_robots(types: Types, settings: BagSettings, questions: list[SettingError]) -> dict[str, RobotTopics]:
    """Return each robot, with the topics that it was given or that can only be its own. Ask where two could be."""
    written = {name: robot or RobotTopics() for name, robot in settings.robots.items()}
    robots = written or {name: RobotTopics() for name in _namespaces(types)}
    for name in sorted(robots.keys() & settings.anchors.keys()):
        raise SettingError(("anchors", name), "a robot has this name", "choose another")

    for name, robot in robots.items():
        for key, kinds in _TAKES.items():
            if topic := getattr(robot, key):
                _check(types, ("robots", name, key), topic, kinds)
        own = {topic: kind for topic, kind in types.items() if name in topic.split("/") and topic != robot.truth}
        if len(robots) == 1 and not of_type(own, ODOMETRY + TWISTS):
            own = {topic: kind for topic, kind in types.items() if topic != robot.truth}
        imus = of_type(own, IMUS) or (of_type(types, IMUS) if len(robots) == 1 else [])
        choices = {"velocity": of_type(own, ODOMETRY) or of_type(own, TWISTS), "imu": imus}
        for key in sorted(choices.keys() - robot.model_fields_set):
            # A driver's raw topic and its filtered one hold the same turn rates.
            topics = [topic for topic in choices[key] if topic.removesuffix("_raw") not in {*choices[key]} - {topic}]
            if len(topics) > 1:
                fix = f"name one, as with --set robots.{name}.{key}={topics[0]}"
                questions.append(SettingError(("robots", name, key), f"could be any of {abridged(topics)}", fix))
            robots[name] = robots[name].model_copy(update={key: next(iter(topics), None)})
    return robots


def range_topics(types: Types, settings: BagSettings, nodes: Collection[str], by_fields: Collection[str]) -> list[str]:
    for topic, ends in settings.ranges.items():
        _check(types, ("ranges", topic), topic, RANGES + NUMBERS)
        for end in ends or ():
            if end not in nodes:
                raise SettingError(("ranges", topic), f"'{end}' is neither robot nor anchor", suggest(end, nodes))
    return [
        topic
        for topic in dict.fromkeys([*of_type(types, RANGES), *settings.ranges, *by_fields])
        if _kept(topic, settings)
    ]


def find_ends(
    channels: Collection[Channel], robots: Mapping[str, RobotTopics], settings: BagSettings
) -> dict[Channel, tuple[str, str]]:
    """Find who measured each channel's ranges, and to whom, where that can be told."""
    called = {name: name for name in (*robots, *settings.anchors)}
    for name, robot in robots.items():
        if robot.radio and called.setdefault(robot.radio, name) != name:
            raise SettingError(("robots", name, "radio"), f"is {called[robot.radio]}'s too", "give each its own")
    called = {tag: name for name, robot in robots.items() for tag in robot.antennas} | called
    mention = _mention(called)
    named = {
        channel: settings.ranges.get(channel[0])
        or tuple(dict.fromkeys(called[word] for word in mention.findall(" ".join(channel))))
        for channel in channels
    }
    if ends := {channel: (nodes[0], nodes[1]) for channel, nodes in named.items() if len(nodes) == 2}:
        return ends

    # A lone robot need not be named, if its topics differ in nothing but the anchor.
    to_anchors = {
        channel: nodes[0] for channel, nodes in named.items() if len(nodes) == 1 and nodes[0] in settings.anchors
    }
    (name, robot), *others = robots.items()
    if others or robot.radio or len({mention.sub("", topic) for topic, _ in to_anchors}) > 1:
        return {}
    return {channel: (name, anchor) for channel, anchor in to_anchors.items()}


def tag_in(channel: Channel, robot: RobotTopics | None) -> str:
    """Return the one of a robot's tags that a channel names, if it names one."""
    tags = [tag for tag in (robot.antennas if robot else ()) if _mention([tag]).search(" ".join(channel))]
    return tags[0] if len(tags) == 1 else ""


def _mention(names: Collection[str]) -> re.Pattern[str]:
    words = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.compile(f"(?<![A-Za-z0-9])(?:{words})(?![A-Za-z0-9])")


def _kept(topic: str, settings: BagSettings) -> bool:
    return topic not in settings.ranges or settings.ranges[topic] is not None


def _namespaces(types: Types) -> list[str]:
    """Name robots by namespace: /tb1/odom and /tb2/odom make tb1 and tb2. Anything less plain makes one, r1."""
    paths = [topic.strip("/").split("/") for topic in of_type(types, ODOMETRY) or of_type(types, TWISTS)]
    ending = 0
    while len(paths) > 1 and all(
        len(path) > ending + 1 and path[-1 - ending] == paths[0][-1 - ending] for path in paths
    ):
        ending += 1
    names = [path[-1 - ending] for path in paths]
    return names if ending and len({*names}) == len(names) and all(map(is_name, names)) else ["r1"]


def _check(types: Types, key: tuple[str, ...], topic: str, kinds: Collection[str]) -> None:
    if topic not in types:
        raise SettingError(key, f"the bag has no message on {topic}", suggest(topic, of_type(types, kinds)))
    if types[topic] not in kinds:
        wanted = ", ".join(kind.rpartition("/")[2] for kind in kinds)
        raise SettingError(key, f"{topic} is of type {types[topic]}", f"name a topic of {wanted}")
