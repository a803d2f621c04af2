"""CURVE on the bus. Each node has one key pair, and knows every other node's public key.

A subscriber names the key that its publisher must prove, so it knows whose messages it reads. A publisher alone would
admit anyone who knows its public key, so a `Gate` holds subscribers to an allow-list.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import zmq
from zmq.auth.thread import ThreadAuthenticator

Socket = zmq.Socket[Any]
Context = zmq.Context[zmq.Socket[bytes]]


def new_secret() -> str:
    return zmq.curve_keypair()[1].decode()


def public_of(secret: str) -> str:
    return zmq.curve_public(secret.encode()).decode()


@dataclass(frozen=True)
class Keys:
    """One holder's secret key and the allow-list of public keys, all in Z85."""

    secret: str = field(repr=False)
    listed: Mapping[str, str]
    """The public key of everyone who may listen, by name."""

    def serve(self, socket: Socket) -> None:
        socket.curve_secretkey, socket.curve_server, socket.zap_domain = self.secret.encode(), True, b"covey"

    def call(self, socket: Socket, peer: str) -> None:
        socket.curve_secretkey, socket.curve_publickey = self.secret.encode(), public_of(self.secret).encode()
        socket.curve_serverkey = self.listed[peer].encode()


class Gate:
    """A ZAP authenticator that admits only listed keys. Make it before the context's first socket binds."""

    def __init__(self, context: Context, keys: Keys) -> None:
        self.refused = 0
        self._listed = {key.encode() for key in keys.listed.values()}
        self._authenticator = ThreadAuthenticator(context)
        self._authenticator.configure_curve_callback("covey", self)
        self._authenticator.start()

    def callback(self, domain: str, key: bytes) -> bool:
        self.refused += key not in self._listed
        return key in self._listed

    def close(self) -> None:
        self._authenticator.stop()
