"""Where a node listens: its address on the bus, and its sockets for the robot's own software."""

import ipaddress
import re
from typing import Annotated, NamedTuple

from pydantic import AfterValidator

from covey.files.settings import SettingError

MAX_IPC_PATH = 107  # bytes, on Linux

AUTO, DEFAULT_PORT = "auto", 7400

_HOST_AND_PORT = re.compile(r"(?:tcp://)?(?:\[([0-9A-Fa-f:.]+)\]|(\w[\w-]{0,62}(?:\.[\w-]{1,63})*\.?)):(\d{1,5})", re.A)


class Address(NamedTuple):
    host: str
    """It is empty for a node that is found by its beacon."""
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        if text == AUTO:
            return cls("", DEFAULT_PORT)
        match = _HOST_AND_PORT.fullmatch(text)
        if not match or not 0 < int(match[3]) < 2**16:
            raise SettingError((), f"'{text[:60]}' is not HOST:PORT", 'write, for example, "r1.local:7400"')
        host = (match[1] or match[2]).lower()
        if host in ("0.0.0.0", "::"):
            raise SettingError((), f"peers cannot call {host}", "give the name or address by which they reach it")
        return cls("127.0.0.1" if host == "localhost" else host, int(match[3]))

    def __str__(self) -> str:
        if not self.host:
            return AUTO
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return False

    @property
    def endpoint(self) -> str:
        return f"tcp://{self}"

    @property
    def host_to_bind(self) -> str:
        """Every interface, for the radio's may come up after the node, or change its address."""
        return self.host if self.is_loopback else "::" if ":" in self.host else "0.0.0.0"

    @property
    def to_bind(self) -> str:
        return self._replace(host=self.host_to_bind).endpoint


def _on_the_bus(text: str) -> str:
    return str(Address.parse(text))


def _on_this_machine(text: str) -> str:
    if text.startswith("ipc:///") and len(text.encode()) <= len("ipc://") + MAX_IPC_PATH and text.isprintable():
        return text
    if not _HOST_AND_PORT.fullmatch(text) or not (address := Address.parse(text)).is_loopback:
        cause = f"'{text[:60]}' is not on loopback, and local sockets have no keys"
        raise SettingError((), cause, "write tcp://127.0.0.1:PORT, or ipc:// and a short absolute path")
    return address.endpoint


BusAddress = Annotated[str, AfterValidator(_on_the_bus)]
LocalEndpoint = Annotated[str, AfterValidator(_on_this_machine)]
