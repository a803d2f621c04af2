"""Who is in a fleet, and how to reach them: the part of a fleet file that an operator needs.

`covey stop` reads this alone. Checking a whole file loads the filter, which takes a second, and a mistake in some other
key must not keep anyone from stopping the fleet.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import ConfigDict

from covey.bus.curve import Keys
from covey.bus.datagrams.open_trust import open_trust
from covey.bus.identity import Role
from covey.bus.settings import BusSettings, Datagrams
from covey.deploy.keys import load_keys, load_trust
from covey.files.errors import InputError
from covey.files.settings import Settings, validate
from covey.files.yaml_file import Document, read_yaml
from covey.runtime.addresses import AUTO, Address, BusAddress
from covey.runtime.bus import BusWiring


@dataclass(frozen=True)
class Roster:
    name: str
    robots: list[str]
    anchors: list[str]
    addresses: dict[str, Address]
    """Of the nodes that run. An anchor may be a radio alone."""
    key_folder: Path | None
    """None where encryption is off."""
    datagrams: Datagrams

    def keys(self, holder: str) -> Keys | None:
        if self.key_folder is None:
            return None
        listed = load_keys(self.key_folder, holder, list(self.addresses))
        return replace(listed, trust=load_trust(self.key_folder, holder))

    def bus_wiring(self, holder: str, as_guest: bool = False) -> BusWiring:
        """Load the holder's keys, and say how it reaches the fleet. One that is no node is always a guest."""
        keys, is_node = self.keys(holder), holder in self.addresses
        if keys:
            trust = keys.trust
        else:  # with no key to tell two fleets apart, their names and addresses do
            swarm = repr((self.name, sorted(self.addresses.items())))
            trust = open_trust(swarm, holder, Role.NODE if is_node else Role.OBSERVER)
        return BusWiring(
            address=self.addresses[holder] if is_node and not as_guest else None,
            peers={name: address for name, address in self.addresses.items() if name != holder or as_guest},
            keys=keys,
            trust=trust,
            datagrams=self.datagrams,
        )


class _Excerpt(Settings):
    model_config = ConfigDict(extra="ignore")


class _Member(_Excerpt):
    address: BusAddress | None = None
    position: Any = None
    radio: dict[str, Any] | None = None


class _Fleet(_Excerpt):
    name: Any
    keys: str = "keys"
    encryption: bool | None = None
    bus: BusSettings = BusSettings()
    nodes: dict[str, _Member]


def read_fleet_document(path: Path) -> Document:
    document = read_yaml(path)
    if "nodes" not in document.data and document.data.keys() & {"agents", "anchors", "duration"}:
        raise InputError(path, "is a scenario, not a fleet file", "use covey run, or list the robots under nodes")
    document.data.setdefault("name", path.stem[:100])
    return document


def read_roster(path: Path) -> Roster:
    fleet = validate(read_fleet_document(path), _Fleet)
    robots = [name for name, node in fleet.nodes.items() if node.position is None]
    addresses = {
        name: Address.parse(node.address or AUTO)
        for name, node in fleet.nodes.items()
        if node.address or name in robots or (node.radio or {}).get("port")
    }
    needs_keys = "keys" in fleet.model_fields_set or not all(address.is_loopback for address in addresses.values())
    key_folder = path.parent / fleet.keys if (needs_keys if fleet.encryption is None else fleet.encryption) else None
    anchors = [name for name in fleet.nodes if name not in robots]
    return Roster(str(fleet.name), robots, anchors, addresses, key_folder, fleet.bus.datagrams)
