"""CURVE on the bus.

A subscriber names the key that its publisher must prove, so it knows whose messages it reads. A publisher alone would
admit anyone who knows its public key, so a `Gate` admits only the fleet's.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import zmq
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils import z85

from covey.bus.identity import Role, Trust

Socket = zmq.Socket[Any]
Context = zmq.Context[zmq.Socket[bytes]]


def new_secret() -> str:
    return zmq.curve_keypair()[1].decode()


def public_of(secret: str) -> str:
    return zmq.curve_public(secret.encode()).decode()


@dataclass(frozen=True)
class Keys:
    """One holder's secret key, in Z85, and the public keys that it accepts."""

    secret: str = field(repr=False)
    listed: Mapping[str, str]
    """The allow-list by name, in Z85. It counts only in a fleet that has no fleet key."""
    trust: Trust | None = None

    def key_of(self, peer: str) -> bytes | None:
        """Return a node's public key, or None if it has none that holds."""
        if self.trust is None:
            return self.listed[peer].encode() if peer in self.listed else None
        certificate = self.trust.verifier.certificates.get(peer)
        return z85.encode(certificate.curve_key) if certificate and certificate.role == Role.NODE else None

    def holder_of(self, key: bytes) -> str | None:
        if self.trust is None:
            return next((name for name, listed in self.listed.items() if listed.encode() == key), None)
        certificate = self.trust.verifier.holder_of(z85.decode(key))
        return certificate.name if certificate else None

    def serve(self, socket: Socket) -> None:
        socket.curve_secretkey, socket.curve_server, socket.zap_domain = self.secret.encode(), True, b"covey"

    def call(self, socket: Socket, peer: str) -> None:
        """Raise KeyError for a peer that has no key."""
        if (key := self.key_of(peer)) is None:
            raise KeyError(peer)
        socket.curve_secretkey, socket.curve_publickey = self.secret.encode(), public_of(self.secret).encode()
        socket.curve_serverkey = key


class Gate:
    """A ZAP authenticator that admits only the fleet's keys. Make it before the context's first socket binds."""

    def __init__(self, context: Context, keys: Keys) -> None:
        self.refused = 0
        self.admitted: dict[str, int] = {}
        """How often each holder has been let in. Its own thread writes this."""
        self._keys = keys
        self._authenticator = ThreadAuthenticator(context)
        self._authenticator.configure_curve_callback("covey", self)
        self._authenticator.start()

    def callback(self, domain: str, key: bytes) -> bool:
        if (holder := self._keys.holder_of(key)) is None:
            self.refused += 1
        else:
            self.admitted[holder] = self.admitted.get(holder, 0) + 1
        return holder is not None

    def close(self) -> None:
        self._authenticator.stop()
