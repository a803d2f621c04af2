"""From a fleet file to what each of its nodes is told."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from covey.agents.description import Inputs, RobotDescription, node_settings, timeout_at
from covey.agents.settings import NodeSettings, PriorSigma, Start
from covey.bus.curve import Keys
from covey.deploy.anchor_geometry import layout_faults
from covey.deploy.gear_notes import device_notes, ros_notes
from covey.deploy.roster import Roster, read_fleet_document
from covey.deploy.schema import Fleet, Member
from covey.files.angles import degrees_notes
from covey.files.code_names import file_of, with_file
from covey.files.errors import InputError
from covey.files.extras import require_extra
from covey.files.settings import validate
from covey.files.wording import abridged, suggest
from covey.files.yaml_file import Document, read_yaml
from covey.fusion.kernels.rotations import from_rotation_vector
from covey.runtime.bus import BusWiring
from covey.runtime.plug_ins import load_behaviour, load_estimator
from covey.sensors.device import Device, RadioSetup, Role
from covey.sensors.protocols import CODECS, ProtocolError, resolve

EXTRAS = {"ros": ("cyclonedds", "ros"), "slam": ("gtsam", "mapping")}
"""The module that each extra brings, and the key that needs it."""


@dataclass(frozen=True)
class FleetFile:
    """A fleet with the file that it came from, against which its paths and its errors are placed."""

    path: Path
    fleet: Fleet
    document: Document

    @property
    def folder(self) -> Path:
        return self.path.absolute().parent

    @property
    def key_folder(self) -> Path:
        return self.path.parent / self.fleet.keys

    @property
    def recordings(self) -> Path:
        return self.path.parent / self.fleet.recording.folder

    def member(self, name: str) -> Member:
        if name not in self.fleet.nodes:
            raise InputError(f"--id {name}", f"{self.path} has no such node", suggest(name, self.fleet.nodes))
        if not self.fleet.nodes[name].runs_node:
            raise self.document.error(("nodes", name), "has no address, so it runs no node", "add address: auto")
        return self.fleet.nodes[name]

    @property
    def roster(self) -> Roster:
        fleet, key_folder = self.fleet, self.key_folder if self.fleet.is_encrypted else None
        return Roster(fleet.name, fleet.agents, list(fleet.anchors), fleet.addresses, key_folder, fleet.bus.datagrams)

    def keys(self, holder: str) -> Keys | None:
        return self.roster.keys(holder)

    def bus_wiring(self, holder: str, as_guest: bool = False) -> BusWiring:
        return self.roster.bus_wiring(holder, as_guest)

    def devices(self, name: str) -> dict[Role, Device]:
        return {
            role: Device(
                self.found(port.protocol or ""),
                str(self.folder / (port.port or "")),
                port.baud,
                port.mounting,
                port.rate,
                self._radio_setup(name) if role == "radio" else RadioSetup(),
            )
            for role, port in self.fleet.nodes[name].ports.items()
        }

    def radio_names(self, name: str) -> dict[str, str]:
        """The node that carries each id, as this node's radio gives ids."""
        if "radio" in self.fleet.nodes[name].roles_on_ros:
            ids = {node.radio.id: peer for peer, node in self.fleet.nodes.items() if node.radio}
            return ids | {peer: peer for peer in self.fleet.nodes}
        if (radio := self.fleet.nodes[name].radio) is None or radio.protocol is None:
            return {}
        codec, names, by_role = resolve(self.found(radio.protocol)), dict[str, str](), dict[str, str]()
        for peer, node in self.fleet.nodes.items():
            if node.radio is None:
                continue
            try:
                radio_id = codec.peer_id(node.radio.id)
            except ValueError as error:
                cause = f"is no id for the {Path(radio.protocol).name} radio of {name}"
                raise self.document.error(("nodes", peer, "radio", "id"), cause, str(error)) from None
            if names.setdefault(radio_id, peer) != peer:
                cause = f"{names[radio_id]} has the same id"
                raise self.document.error(("nodes", peer, "radio", "id"), cause, "give each its own")
            # A radio that names roles may be set up with anchors and tags, though the file gives plain numbers.
            with contextlib.suppress(ValueError):
                by_role[codec.peer_id(f"{'anchor' if node.is_anchor else 'tag'}:{radio_id}")] = peer
        return names | {radio_id: peer for radio_id, peer in by_role.items() if radio_id not in names}

    def settings(self, name: str) -> NodeSettings:
        self.member(name)
        return self._settings[name]

    def found(self, named: str) -> str:
        """Return `FILE.py:CLASS` with a path that holds from anywhere. Other names stay."""
        return with_file(named, self._from_folder)

    def check_code(self, names: Sequence[str], modules: bool = True) -> None:
        """Load the code that these nodes run. Without `modules`, leave out what a robot is to have installed."""
        if self.fleet.filter.is_users_own and (modules or file_of(self.fleet.filter.method)):
            load_estimator(self.found(self.fleet.filter.method))
        for name in names:
            if (behaviour := self.fleet.behaviour_of(name)) and (modules or file_of(behaviour)):
                load_behaviour(self.found(behaviour))
            for role, device in self.devices(name).items():
                try:
                    resolve(device.protocol, role)
                except ProtocolError as error:
                    if file_of(device.protocol):
                        raise
                    path = ("nodes", name, role, "protocol")
                    raise self.document.error(path, f"'{error.source}' {error.cause}", error.fix) from None
            self.radio_names(name)

    def require_extras(self, name: str) -> None:
        for extra in self.fleet.extras_of(name):
            require_extra(extra, *EXTRAS[extra])

    def notes(self) -> list[str]:
        """What is valid, yet likely a mistake."""
        fleet = self.fleet
        notes = layout_faults(list(fleet.anchors.values()), fleet.motion == "planar", fleet.side)
        by_name = any("radio" in node.roles_on_ros for node in fleet.nodes.values())
        if not by_name and (unheard := [name for name, node in fleet.nodes.items() if not node.radio]):
            notes.append(f"no range to {abridged(unheard)} can be used; give each a radio with its id")
        if deaf := [name for name in fleet.agents if not (fleet.nodes[name].local or fleet.nodes[name].ros)]:
            notes.append(f"the robot's software cannot find {abridged(deaf)}; add local, or ros")
        if not (fleet.is_encrypted or fleet.is_on_loopback):
            notes.append("encryption is off, so anyone on the network can listen and speak")
        for name, node in fleet.nodes.items():
            mountings = {f"nodes.{name}.{role}.mounting": port.mounting for role, port in node.ports.items()}
            if node.ros:
                mountings[f"nodes.{name}.ros.imu_mounting"] = node.ros.imu_mounting or (0.0, 0.0, 0.0)
                mountings[f"nodes.{name}.ros.scan_mounting"] = node.ros.scan_mounting or (0.0, 0.0, 0.0)
            notes += degrees_notes({f"nodes.{name}.heading": node.heading} | mountings)
        return notes + device_notes(fleet) + ros_notes(fleet)

    def _radio_setup(self, name: str) -> RadioSetup:
        nodes, radio = self.fleet.nodes, self.fleet.nodes[name].radio
        if radio is None or radio.protocol not in CODECS or CODECS[radio.protocol].role != "radio":
            return RadioSetup()
        ids = {peer: radio_id for radio_id, peer in reversed(self.radio_names(name).items())}
        peers = tuple(ids[peer] for peer in nodes if peer in ids and nodes[peer].is_anchor != nodes[name].is_anchor)
        return RadioSetup(ids[name], peers, nodes[name].is_anchor, radio.pattern)

    def _from_folder(self, path: Path) -> Path:
        return (self.folder / path).resolve()

    @cached_property
    def _settings(self) -> dict[str, NodeSettings]:
        fleet, described = self.fleet, dict[str, tuple[RobotDescription, Inputs]]()
        for name, node in fleet.nodes.items():
            behaviour = fleet.behaviour_of(name)
            described[name] = (
                node.model_copy(update={"behaviour": behaviour and self.found(behaviour)}),
                inputs_of(node),
            )
        swarm = fleet.model_copy(update={"filter": fleet.filter.with_file(self._from_folder)})
        return node_settings(swarm, fleet.anchors, described, fleet.orders)


def is_fleet_file(path: Path) -> bool:
    return path.is_file() and "nodes" in read_yaml(path).data


def load_fleet(path: Path, overrides: Sequence[str] = ()) -> FleetFile:
    document = read_fleet_document(path)
    for override in overrides:
        document.override(override)
    return FleetFile(path, validate(document, Fleet), document)


def inputs_of(node: Member) -> Inputs:
    return Inputs(
        start=_stated_start(node),
        height=node.start[2] if node.start and "height" not in node.model_fields_set else node.height,
        has_lidar=node.has_lidar,
        # With no gyro, the commanded turn rate stands in for one.
        gyro_timeout=timeout_at(node.imu.rate if node.imu else None) if node.has_gyro else node.command_timeout,
        command_timeout=node.command_timeout,
    )


def _stated_start(node: Member) -> Start | None:
    if node.start is None and node.heading is None:
        return None
    sigma = node.start_known_to
    return Start(
        position=node.start or (0.0, 0.0, 0.0),
        orientation=from_rotation_vector((0.0, 0.0, node.heading or 0.0)),
        known_to=PriorSigma(
            position=None if node.start is None else sigma.position,
            attitude=None if node.heading is None else sigma.attitude,
        ),
    )
