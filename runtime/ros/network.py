"""Where a DDS participant speaks: ROS's variables as Cyclone DDS's configuration, and the machine's addresses.

ROS implements ROS_LOCALHOST_ONLY and ROS_AUTOMATIC_DISCOVERY_RANGE above DDS, so a plain participant must do so too.
"""

import contextlib
import fcntl
import os
import re
import socket
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from xml.sax.saxutils import quoteattr

from covey.files.errors import InputError

LOOPBACK = "127.0.0.1"
MAX_DOMAIN = 232
MAX_PARTICIPANTS = 100  # on one machine; a domain's ports allow 119
MAX_WITH_STATIC_PEERS = 32  # as in ROS, for calls to each port of a host that is off would fill the socket's buffer

_SIOCGIFFLAGS, _SIOCGIFADDR, _IFF_LOOPBACK, _IFF_RUNNING, _IP_UNICAST_IF = 0x8913, 0x8915, 0x8, 0x40, 50
_INTERFACES = re.compile(r"<(Interfaces|NetworkInterfaceAddress)\b.*?</(\1)?>", re.DOTALL | re.IGNORECASE)
_ON_LOOPBACK = f'<NetworkInterface address="{LOOPBACK}" multicast="true" priority="1"/>'


class DdsNetwork:
    """The domain and the reach that the environment asks for. Raises InputError."""

    def __init__(self, domain: int | None, environment: Mapping[str, str]) -> None:
        written = environment.get("ROS_DOMAIN_ID", "").strip() or "0"
        if domain is None and not (re.fullmatch("[0-9]{1,3}", written) and int(written) <= MAX_DOMAIN):
            raise InputError("ROS_DOMAIN_ID", f"'{written[:20]}' is no domain", f"give 0 to {MAX_DOMAIN}")
        self.domain = int(written) if domain is None else domain
        reach = environment.get("ROS_AUTOMATIC_DISCOVERY_RANGE") or "SUBNET"
        self._peers = [peer for peer in environment.get("ROS_STATIC_PEERS", "").split(";") if peer]
        if environment.get("ROS_LOCALHOST_ONLY") == "1":
            reach, self._peers = "LOCALHOST", []
        self.is_off = reach == "OFF"
        self._multicasts = reach in ("SUBNET", "SYSTEM_DEFAULT")  # ROS takes any unknown word for LOCALHOST
        self.may_leave_machine = self._multicasts or (bool(self._peers) and not self.is_off)
        self._users = _users_configuration(environment.get("CYCLONEDDS_URI", ""))
        self.names_interfaces = bool(_INTERFACES.search(self._users))

    def configuration(self, outward: bool) -> str:
        """Return the XML for loopback alone, or with `outward` for the network too. The user's own comes last."""
        general, peers, users = "", [], self._users
        if not (outward and self.names_interfaces):
            beyond = '<NetworkInterface autodetermine="true"/>' if outward else ""
            general, peers = f"<Interfaces>{_ON_LOOPBACK}{beyond}</Interfaces>", [LOOPBACK]
            users = _INTERFACES.sub("", users)
        if outward:
            general += "" if self._multicasts else "<AllowMulticast>false</AllowMulticast>"
            peers += self._peers
        listed = "".join(f'<Peer address={quoteattr(peer)} PruneDelay="inf"/>' for peer in peers)
        most = MAX_WITH_STATIC_PEERS if outward and self._peers else MAX_PARTICIPANTS
        discovery = (
            f"<ParticipantIndex>auto</ParticipantIndex><MaxAutoParticipantIndex>{most}"
            f"</MaxAutoParticipantIndex><Peers>{listed}</Peers>"
        )
        if self.is_off:
            discovery = f"<ParticipantIndex>none</ParticipantIndex><Tag>covey_discovery_off_{os.getpid()}</Tag>"
        own = (
            f"<CycloneDDS><Domain><General>{general}</General><Discovery>{discovery if peers else ''}</Discovery>"
            "<Internal><WriterLingerDuration>0s</WriterLingerDuration></Internal></Domain></CycloneDDS>"
        )
        return f"{own},{users}".encode("ascii", "replace").decode()


def _users_configuration(uri: str) -> str:
    """Return CYCLONEDDS_URI with the text of the files that it names, and without comments."""
    files, bracket, inline = uri.partition("<")
    texts = []
    for name in filter(None, map(str.strip, files.split(","))):
        try:
            texts.append(Path(os.path.expandvars(name.removeprefix("file://"))).read_text("utf-8-sig", "replace"))
        except OSError as error:
            raise InputError("CYCLONEDDS_URI", f"{name} cannot be read: {error.strerror}", "check the path") from None
    return re.sub(r"<!--.*?-->|<\?.*?\?>", "", ",".join([*texts, bracket + inline]), flags=re.DOTALL)


def outward_addresses() -> frozenset[str]:
    """Return the IPv4 address of each interface that is running, apart from loopback."""
    found = set()
    with socket.socket(type=socket.SOCK_DGRAM) as asking:
        for _, name in socket.if_nameindex():
            with contextlib.suppress(OSError):
                request = struct.pack("40s", os.fsencode(name))
                (flags,) = struct.unpack_from("H", fcntl.ioctl(asking, _SIOCGIFFLAGS, request), 16)
                if flags & _IFF_RUNNING and not flags & _IFF_LOOPBACK:
                    found.add(socket.inet_ntoa(fcntl.ioctl(asking, _SIOCGIFADDR, request)[20:24]))
    return frozenset(found)


def is_own(address: str) -> bool:
    with socket.socket(type=socket.SOCK_DGRAM) as trial:
        try:
            trial.bind((address, 0))
        except OSError:
            return False
    return True


def bound_udp() -> set[tuple[str, int]]:
    """Return where this process's UDP sockets are bound, which is the only way to learn what Cyclone DDS chose."""
    return {one.getsockname() for one in _udp_sockets()}


def pin_to_loopback(bound: set[tuple[str, int]]) -> None:
    """Have these sockets deliver to this machine, whatever address they send to.

    Fast DDS listens on all addresses, but announces only the Wi-Fi's, and goes on doing so when that has gone.
    """
    for one in _udp_sockets():
        if one.getsockname() in bound:
            one.setsockopt(socket.IPPROTO_IP, _IP_UNICAST_IF, struct.pack("!I", socket.if_nametoindex("lo")))


def _udp_sockets() -> Iterator[socket.socket]:
    for entry in Path("/proc/self/fd").iterdir():
        try:
            borrowed = socket.socket(fileno=int(entry.name))
        except OSError:
            continue
        try:
            if (borrowed.family, borrowed.type) == (socket.AF_INET, socket.SOCK_DGRAM):
                yield borrowed
        finally:
            borrowed.detach()
