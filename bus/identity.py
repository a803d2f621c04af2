"""Who is in a fleet. One fleet key signs a certificate for each holder, and revokes it.

So a node that knows the fleet's public key can trust a robot that joined after it was installed. Certificates and
revocations prove themselves, and may come by any path. Signatures are libsodium's Ed25519. Each covers a *purpose*
too, so that one made for a record cannot pass for a command. Nothing here does I/O.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import msgpack
from nacl.encoding import RawEncoder
from nacl.exceptions import CryptoError
from nacl.hash import blake2b
from nacl.public import PrivateKey
from nacl.signing import SigningKey, VerifyKey

from covey.bus.envelope import Refused

SIGNATURE_BYTES = 64
MAX_SIGNED_BYTES = 256  # of a certificate or a revocation


class Role(IntEnum):
    NODE = 0
    OBSERVER = 1
    """It may listen."""
    OPERATOR = 2
    """It may also stop and command the fleet."""


class Certificate(NamedTuple):
    """The fleet key's word that a name has these keys."""

    name: str
    role: Role
    serial: int
    """It rises with each certificate for this name, and a later one replaces the earlier."""
    signing_key: bytes
    curve_key: bytes
    """The X25519 public key, which serves CURVE and libsodium's box alike."""
    packed: bytes
    """As it is stored and sent."""
    is_migrated: bool = False
    """The key is older than the fleet key, so its holder may run a covey that signs nothing."""


class Revocation(NamedTuple):
    """The fleet key's word that a name's certificates up to `serial` hold no longer."""

    name: str
    serial: int
    packed: bytes


@dataclass(frozen=True)
class Signer:
    """A holder's secret: 32 bytes that are its X25519 key, and from which its signing key is derived."""

    secret: bytes = field(repr=False)

    @cached_property
    def _key(self) -> SigningKey:
        return SigningKey(blake2b(b"", key=self.secret, person=b"covey signing", encoder=RawEncoder))

    @property
    def signing_key(self) -> bytes:
        return bytes(self._key.verify_key)

    @property
    def curve_key(self) -> bytes:
        return bytes(PrivateKey(self.secret).public_key)

    def sign(self, purpose: str, data: bytes) -> bytes:
        return self._key.sign(_covered(purpose, data)).signature


@dataclass(frozen=True)
class Identity(Signer):
    """A holder's secret with its certificate."""

    certificate: Certificate

    @property
    def name(self) -> str:
        return self.certificate.name


class FleetKey(Signer):
    """The secret that admits holders and revokes them. It stays on the machine that deploys."""

    def certify(self, name: str, role: Role, serial: int, holder: Signer, is_migrated: bool = False) -> bytes:
        return self._signed("certificate", name, role, serial, holder.signing_key, holder.curve_key, is_migrated)

    def revoke(self, name: str, serial: int) -> bytes:
        return self._signed("revocation", name, serial)

    def _signed(self, purpose: str, *fields: object) -> bytes:
        body: bytes = msgpack.packb(fields)
        return body + self.sign(purpose, body)


class Verifier:
    """The certificates and revocations of one fleet that are known so far.

    It holds at most one of each for a name, and only what the fleet key signed, so no peer can make it grow.
    """

    def __init__(self, fleet_key: bytes, certificates: Iterable[bytes] = (), revocations: Iterable[bytes] = ()) -> None:
        self.fleet_key = fleet_key
        self.certificates: dict[str, Certificate] = {}
        """Those that hold."""
        self.revocations: dict[str, Revocation] = {}
        self.watchers: list[Callable[[str], None]] = []
        """Each is called with a name whose certificate is new, replaced or revoked."""
        self._known: dict[bytes, Certificate] = {}
        for packed in certificates:
            self.learn(packed)
        for packed in revocations:
            self.revoke(packed)

    def learn(self, packed: bytes) -> Certificate:
        """Check a certificate and keep it. Raise Refused if it is not this fleet's, or holds no longer."""
        if known := self._known.get(packed):
            return known
        name, role, serial, signing_key, curve_key, is_migrated = self._opened("certificate", packed)[:6]
        if role not in tuple(Role):
            raise Refused("keys_refused")
        held, revoked = self.certificates.get(name), self.revocations.get(name)
        if (held and held.serial >= serial) or (revoked and revoked.serial >= serial):
            raise Refused("keys_revoked")
        certificate = Certificate(name, Role(role), serial, signing_key, curve_key, packed, is_migrated)
        self._replace(name, certificate)
        return certificate

    def revoke(self, packed: bytes) -> bool:
        """Check a revocation and keep it, and return whether it is news. Raise Refused if it is not this fleet's."""
        name, serial = self._opened("revocation", packed)[:2]
        if name in self.revocations and self.revocations[name].serial >= serial:
            return False
        self.revocations[name] = Revocation(name, serial, packed)
        held = self.certificates.get(name)
        self._replace(name, held if held and held.serial > serial else None)
        return True

    def holder_of(self, curve_key: bytes) -> Certificate | None:
        """Return the certificate that holds for this key, if any. Another thread may call it."""
        return next((one for one in list(self.certificates.values()) if one.curve_key == curve_key), None)

    def is_signed_by(self, name: str, purpose: str, data: bytes, signature: bytes) -> bool:
        """Return whether `name` has a certificate that holds, and signed this."""
        certificate = self.certificates.get(name)
        return certificate is not None and _is_signed(certificate.signing_key, purpose, data, signature)

    def _opened(self, purpose: str, packed: bytes) -> Any:
        body, signature = packed[:-SIGNATURE_BYTES], packed[-SIGNATURE_BYTES:]
        if len(packed) > MAX_SIGNED_BYTES or not _is_signed(self.fleet_key, purpose, body, signature):
            raise Refused("keys_refused")
        return msgpack.unpackb(body)

    def _replace(self, name: str, certificate: Certificate | None) -> None:
        if held := self.certificates.get(name):
            del self._known[held.packed]
        if certificate:
            self.certificates[name] = self._known[certificate.packed] = certificate
        else:
            self.certificates.pop(name, None)
        for watcher in self.watchers:
            watcher(name)


class Trust(NamedTuple):
    """All that one holder needs to prove itself and to check others."""

    identity: Identity
    verifier: Verifier


def _covered(purpose: str, data: bytes) -> bytes:
    return b"covey " + purpose.encode() + b"\0" + data


def _is_signed(signing_key: bytes, purpose: str, data: bytes, signature: bytes) -> bool:
    try:
        VerifyKey(signing_key).verify(_covered(purpose, data), signature)
    except CryptoError:
        return False
    return True
