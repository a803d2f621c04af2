"""A copy of a fleet that one machine can hold: loopback addresses, a path for each port, and keys of its own."""

import itertools
import random
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from covey.deploy.fleet import FleetFile, load_fleet
from covey.deploy.keys import renew_keys
from covey.files.yaml_file import dump_yaml

# Below the ports that Linux gives to outgoing connections, one of which could take a node's before it binds.
PORTS = range(20_000, 32_000)
HEADING = "# Made by covey rehearse: the fleet on loopback addresses, with emulated ports.\n"


def free_ports() -> Iterator[int]:
    for port in random.sample(PORTS, len(PORTS)):
        with socket.socket() as trial:
            try:
                trial.bind(("127.0.0.1", port))
            except OSError:
                continue
        yield port


def write_loopback_copy(file: FleetFile, folder: Path) -> FleetFile:
    """Write fleet.yaml and keys/ into `folder`, and return the fleet that they describe."""
    fleet, ports = file.fleet, free_ports()
    data: dict[str, Any] = fleet.model_dump(mode="json", exclude_unset=True)
    data |= {"keys": "keys", "encryption": fleet.is_encrypted, "recording": {"megabytes": fleet.recording.megabytes}}
    if fleet.filter.is_users_own:
        data["filter"]["method"] = file.found(fleet.filter.method)
    if fleet.mission and fleet.mission.map:
        data["mission"]["map"] = str(file.folder / fleet.mission.map)
    for name, member in fleet.nodes.items():
        node = data["nodes"][name]
        node["address"] = f"127.0.0.1:{next(ports)}" if member.runs_node else None
        if member.is_anchor:
            node |= {"radio": {"id": member.radio.id}} if member.radio else {}
            continue
        node["local"] = {side: f"tcp://127.0.0.1:{next(ports)}" for side in ("in", "out")}
        if member.behaviour:
            node["behaviour"] = file.found(member.behaviour)
        for role, device in file.devices(name).items():
            node[role] |= {"protocol": device.protocol, "port": f"ports/{name}-{role}"}
        # DDS would reach the real robots, so what they give over ROS comes from serial devices here.
        if node.pop("ros", None) is not None and member.ros:
            for role, topic, protocol in (("imu", member.ros.imu, "xsens"), ("lidar", member.ros.scan, "ld06")):
                node |= {role: {"protocol": protocol, "port": f"ports/{name}-{role}"}} if topic else {}
            if member.ros.ranges:
                node["radio"] = (node.get("radio") or {}) | {"protocol": "pattern", "port": f"ports/{name}-radio"}
    if any("radio" in member.roles_on_ros for member in fleet.nodes.values()):
        _give_all_radio_ids(data["nodes"])
    if fleet.is_encrypted:
        renew_keys(folder / "keys", list(fleet.addresses), [])
    (folder / "fleet.yaml").write_text(HEADING + dump_yaml(data), encoding="utf-8")
    return load_fleet(folder / "fleet.yaml")


def _give_all_radio_ids(nodes: dict[str, Any]) -> None:
    """Ranges on a ROS topic may name their peers, but an emulated radio needs an id for each."""
    taken = {(node.get("radio") or {}).get("id") for node in nodes.values()}
    free = (str(number) for number in itertools.count(1) if str(number) not in taken)
    for node in nodes.values():
        node["radio"] = {"id": next(free)} | (node.get("radio") or {})
