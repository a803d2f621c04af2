"""Every key of a fleet file, declared once. docs/keys.md is made from this."""

import math
from collections.abc import Hashable, Iterable
from functools import partial
from typing import Annotated, Self, get_args

from pydantic import AfterValidator, Field, JsonValue, field_validator, model_validator

from covey.agents.behaviours.partial_swarm_slam.orders import Orders
from covey.agents.description import (
    OPERATED,
    Cruise,
    RobotDescription,
    SwarmDescription,
    check_goal_in_reach,
)
from covey.agents.settings import MAX_ANCHORS, PriorSigma, WorldModel
from covey.bus.datagrams.sockets import BEACON_PORT, lane_port
from covey.bus.settings import BusSettings
from covey.files.names import Name
from covey.files.places import Coordinate, Place, Point, Three
from covey.files.settings import SettingError, Settings, readable_up_to
from covey.files.units import Count, Hertz, Metres, Radians, Seconds
from covey.files.wording import suggest
from covey.files.yaml_file import KeyPath
from covey.runtime.addresses import AUTO, Address, BusAddress, LocalEndpoint
from covey.runtime.ros.settings import Ros
from covey.sensors.device import Role
from covey.sensors.devices.pattern import line_pattern

FORMAT = 1
MAX_NODES = 500
ROLES: tuple[Role, ...] = get_args(Role)
ROS_TOPICS: dict[Role, str] = {"imu": "imu", "radio": "ranges", "lidar": "scan"}


def _printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("should hold no control characters")
    return text


PathText = Annotated[str, Field(min_length=1, max_length=1000), AfterValidator(_printable)]


class SerialDevice(Settings):
    protocol: PathText | None = None
    """One that `covey decode` knows, or `FILE.py:CLASS`."""
    port: PathText | None = None
    """The serial port. A name under `/dev/serial/by-id` survives replugging."""
    baud: Annotated[Count, Field(ge=300, le=20_000_000)] | None = None
    """Left out: the protocol's own."""
    mounting: Annotated[tuple[Radians, Radians, Radians], Three] = (0.0, 0.0, 0.0)
    """The device's roll, pitch and yaw in the body frame, rad."""
    rate: Annotated[Hertz, Field(gt=0, le=10_000)] | None = None
    """The samples or turns per second that it is set to, so that a lower rate is warned of."""

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if (self.protocol is None) != (self.port is None) or (type(self) is SerialDevice and self.port is None):
            raise SettingError((), f"has no {'protocol' if self.port else 'port'}", "give both protocol and port")
        return self


class FleetRadio(SerialDevice):
    id: str = Field(min_length=1, max_length=40, coerce_numbers_to_str=True)
    """What other radios call it, as `covey decode` prints it. A radio that only answers needs no other key."""
    pattern: str | None = None
    """With `protocol: pattern`, [what its lines look like](devices.md#lines-of-your-own)."""

    @model_validator(mode="after")
    def _readable(self) -> Self:
        if self.pattern is not None:
            if self.protocol != "pattern":
                raise SettingError(("pattern",), "is not used by this protocol", "write protocol: pattern")
            try:
                line_pattern(self.pattern)
            except ValueError as error:
                raise SettingError(("pattern",), *error.args) from None
        return self

    @field_validator("pattern", mode="before")
    @classmethod
    def _not_a_map(cls, written: object) -> object:
        if isinstance(written, dict):
            raise SettingError((), "was read as keys and values", "put it in quotes")
        return written

    @field_validator("id", mode="before", json_schema_input_type=str | int)
    @classmethod
    def _not_a_float(cls, written: object) -> object:
        if isinstance(written, float):  # as YAML reads the address 0E15
            raise SettingError((), "was read as a fraction", "put it in quotes")
        return written


class Local(Settings):
    input: LocalEndpoint = Field("tcp://127.0.0.1:7401", alias="in")
    """Where the node takes commands and views."""
    out: LocalEndpoint = "tcp://127.0.0.1:7402"
    """Where it publishes poses and drive commands."""


class Member(RobotDescription):
    address: BusAddress | None = None
    """`HOST:PORT`, or `auto` to be found by its beacon. Left out: `auto`, but an anchor with no port runs no node."""
    position: Point | None = None
    """The surveyed place of its antenna, which makes it an anchor."""
    imu: SerialDevice | None = None
    """Without one, the commanded turn rate stands in, with `noise.gyro`."""
    radio: FleetRadio | None = None
    """Its ranging radio."""
    lidar: SerialDevice | None = None
    """A 2-D lidar at the body's origin."""
    local: Local | None = None
    """The sockets for the robot's own software. Left out, an agent takes any free ports, and logs them."""
    ros: Ros | None = None
    """The same over ROS 2; `true` for the defaults. It needs the `ros` extra."""
    height: Coordinate = 0.0
    """The z of a planar robot's body, m."""
    start: Point | None = None
    """Where it is switched on. Left out, it finds that from the anchors."""
    heading: Radians | None = None
    """Its yaw when it is switched on. Left out, it finds that as it moves."""
    start_known_to: PriorSigma = PriorSigma()
    """How well `start` and `heading` are known."""
    command_timeout: Annotated[Seconds, Field(gt=0)] | None = 0.5
    """How long a command holds, s; `null` for until the next."""
    speed: Cruise = 0.5
    """The speed that its behaviour keeps to, m/s."""

    @property
    def is_anchor(self) -> bool:
        return self.position is not None

    @property
    def runs_node(self) -> bool:
        """Whether it has a computer. An anchor may be a radio alone."""
        return bool(self.address or self.ports) or not self.is_anchor

    @property
    def ports(self) -> dict[Role, SerialDevice]:
        """The serial devices that it reads, by role."""
        return {role: port for role in ROLES if (port := getattr(self, role)) and port.port}

    @property
    def has_gyro(self) -> bool:
        return bool(self.imu or (self.ros and self.ros.imu))

    @property
    def has_lidar(self) -> bool:
        return bool(self.lidar or (self.ros and self.ros.scan))

    @property
    def roles_on_ros(self) -> list[str]:
        """The devices whose samples come by ROS 2."""
        return [role for role, topic in ROS_TOPICS.items() if getattr(self.ros, topic, None)]

    @property
    def reads_ranges(self) -> bool:
        return "radio" in (*self.ports, *self.roles_on_ros)

    @field_validator("ros", mode="before", json_schema_input_type=Ros | bool | None)
    @classmethod
    def _switched(cls, value: object) -> object:
        return {} if value is True else None if value is False else value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.is_anchor:
            for key in sorted(self.model_fields_set - {"address", "position", "radio", "noise"}):
                raise SettingError(
                    (key,), "is for agents, and a position makes this an anchor", "for a robot use start"
                )
        address = Address.parse(self.address or AUTO)
        if lane_port(address.port) == BEACON_PORT:
            raise SettingError(("address",), f"its datagrams would take the beacons' port, {BEACON_PORT}", "change it")
        if self.behaviour in OPERATED:
            raise SettingError(("behaviour",), f"{self.behaviour} is for simulations", "leave it out")
        if self.behaviour == "waypoints" and not self.waypoints:
            raise SettingError(("behaviour",), "there are no waypoints", "add waypoints: [[x, y, z]]")
        for serial, topic in ROS_TOPICS.items():
            if serial in self.ports and getattr(self.ros, topic, None):
                raise SettingError(("ros", topic), f"the node has a serial {serial} too", "keep one")
        _all_differ("port", (((role, "port"), port.port) for role, port in self.ports.items()))
        if self.local:
            own = address._replace(host="127.0.0.1").endpoint
            _all_differ(
                "port", [(("address",), own), (("local", "in"), self.local.input), (("local", "out"), self.local.out)]
            )
        return self


class FleetMission(Orders):
    goal: Place
    """Where all are to go, m."""
    start: Place | None = None
    """About where they set out, m. Left out: as their own `start` keys say, or else the anchor nearest the goal."""
    map: PathText | None = None
    """For `covey rehearse` alone."""
    cell: Metres = Field(2.0, ge=0.01, le=100)
    """The side of a cell of that map, m."""


class Recording(Settings):
    folder: PathText = "recordings"
    """From the fleet file's folder."""
    megabytes: Count = Field(1000, ge=0, le=10**7)
    """The most that one node keeps; its oldest parts make room. 0 turns recording off."""


class Fleet(SwarmDescription):
    format: Annotated[Count, readable_up_to(FORMAT)] = Field(FORMAT, ge=1)
    """The version of this file's format."""
    world: WorldModel | None = WorldModel()
    """The shared world model; `null` turns it off."""
    mission: FleetMission | None = None
    """A goal for the agents that have a lidar. It takes a scenario's keys."""
    keys: PathText = "keys"
    """The folder of keys, which `covey deploy` makes."""
    encryption: bool | None = None
    """Left out: on, unless every address is on loopback and `keys` is left out too."""
    bus: BusSettings = BusSettings()
    recording: Recording = Recording()
    faults: tuple[dict[str, JsonValue], ...] = ()
    """For `covey rehearse` alone, as in a scenario, and so are `network` and `expect`. A robot ignores them."""
    network: dict[str, JsonValue] = Field({})
    expect: dict[str, JsonValue] = Field({})
    nodes: dict[Name, Member] = Field(min_length=1, max_length=MAX_NODES)
    """The agents and anchors, by name."""

    @property
    def anchors(self) -> dict[str, Point]:
        return {name: node.position for name, node in self.nodes.items() if node.position is not None}

    @property
    def agents(self) -> list[str]:
        return [name for name, node in self.nodes.items() if not node.is_anchor]

    @property
    def addresses(self) -> dict[str, Address]:
        """Of the nodes that run."""
        return {name: Address.parse(node.address or AUTO) for name, node in self.nodes.items() if node.runs_node}

    @property
    def is_on_loopback(self) -> bool:
        return all(address.is_loopback for address in self.addresses.values())

    @property
    def is_encrypted(self) -> bool:
        if self.encryption is None:
            return "keys" in self.model_fields_set or not self.is_on_loopback
        return self.encryption

    def behaviour_of(self, name: str) -> str | None:
        node = self.nodes[name]
        implied = "waypoints" if node.waypoints else "navigate" if self.mission and node.has_lidar else None
        return node.behaviour or implied

    @property
    def orders(self) -> FleetMission | None:
        """The mission, with a start."""
        if self.mission is None or self.mission.start:
            return self.mission
        from_goal = partial(math.dist, self.mission.goal)
        stated = [node.start[:2] for name, node in self.nodes.items() if node.start and self.behaviour_of(name)]
        near = min((place[:2] for place in self.anchors.values()), key=from_goal, default=(0.0, 0.0))
        return self.mission.model_copy(update={"start": max(stated, key=from_goal, default=near)})

    def tf_clashes(self, name: str) -> list[str]:
        """Return the other robots whose frames have the same names as this one's, in the same ROS domain."""
        own = self.nodes[name].ros
        others = ((peer, node.ros) for peer, node in self.nodes.items() if peer != name)
        return [peer for peer, ros in others if own and ros and ros.body == own.body and ros.may_hear(own)]

    def extras_of(self, name: str) -> list[str]:
        node = self.nodes[name]
        return ["ros"] * bool(node.ros) + ["slam"] * bool(self.mapping and not node.is_anchor)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        nodes = self.nodes.items()
        _all_differ("name", ((("nodes", name), name.lower()) for name in self.nodes))
        stated = {name: address for name, address in self.addresses.items() if address.host}
        _all_differ("address", ((("nodes", name, "address"), address) for name, address in stated.items()))
        for name in (name for name in self.addresses if name not in stated and self.bus.datagrams == "never"):
            cause = "has no address, and with `datagrams: never` there are no beacons to find it by"
            raise SettingError(("nodes", name), cause, 'add one, as in address: "r1.local:7400"')
        _all_differ("id", ((("nodes", name, "radio", "id"), node.radio.id) for name, node in nodes if node.radio))
        for name, node in nodes:
            for peer in node.ros.ranges if node.ros and isinstance(node.ros.ranges, dict) else ():
                if peer == name or peer not in self.nodes:
                    others = [other for other in self.nodes if other != name]
                    raise SettingError(
                        ("nodes", name, "ros", "ranges", peer), "is no other node", suggest(peer, others)
                    )
        if not self.addresses:
            raise SettingError(("nodes",), "none has an address", "add a robot")
        if len(self.anchors) > MAX_ANCHORS:
            raise SettingError(("nodes",), f"has {len(self.anchors)} anchors", f"the most is {MAX_ANCHORS}")
        if self.mission and self.motion != "planar":
            raise SettingError(("mission",), "a mission's robots drive on a plane", "add motion: planar")
        navigators = [name for name in self.nodes if self.behaviour_of(name) == "navigate"]
        if self.mission and not any(map(self.behaviour_of, self.nodes)):
            raise SettingError(("mission",), "no agent has a lidar", "give the robots that are to go a lidar")
        if navigators and (orders := self.orders) and orders.start:
            for start in (orders.start, *(own[:2] for name in navigators if (own := self.nodes[name].start))):
                check_goal_in_reach(start, orders.goal)
        for name in navigators:
            if not (self.mission and self.nodes[name].has_lidar):
                raise SettingError(("nodes", name, "behaviour"), "navigate needs a mission and a lidar", "add them")
        return self


def _all_differ(what: str, values: Iterable[tuple[KeyPath, Hashable]]) -> None:
    first: dict[Hashable, KeyPath] = {}
    for path, value in values:
        if first.setdefault(value, path) != path:
            raise SettingError(path, f"{'.'.join(map(str, first[value]))} has the same {what}", "give each its own")
