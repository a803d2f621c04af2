"""Keys for a swarm that has none, so that the lane has one way of working. Anyone can derive them."""

import hashlib

import msgpack

from covey.bus.envelope import Refused
from covey.bus.identity import SIGNATURE_BYTES, Certificate, FleetKey, Identity, Role, Signer, Trust, Verifier

MAX_HOLDERS = 1024


class _OpenVerifier(Verifier):
    """Anyone can sign as this fleet key, so it takes only the certificates that it would derive itself."""

    def __init__(self, swarm: str) -> None:
        self._key = FleetKey(hashlib.sha256(swarm.encode()).digest())
        super().__init__(self._key.signing_key)

    def derive(self, name: str, role: Role) -> tuple[bytes, bytes]:
        """Return a holder's secret and its certificate."""
        secret = hashlib.sha256(self._key.secret + name.encode()).digest()
        return secret, self._key.certify(name, role, 1, Signer(secret))

    def learn(self, packed: bytes) -> Certificate:
        try:
            name, role, *_ = msgpack.unpackb(packed[:-SIGNATURE_BYTES])
            if (known := self.certificates.get(name)) and known.packed == packed:
                return known
            if (
                type(name) is str
                and len(self.certificates) < MAX_HOLDERS
                and self.derive(name, Role(role))[1] == packed
            ):
                return super().learn(packed)
        except (ValueError, TypeError, msgpack.UnpackException):
            pass
        raise Refused("keys_refused")


def open_trust(swarm: str, name: str, role: Role = Role.NODE) -> Trust:
    """Return keys that keep apart the swarms with different words for `swarm`, and protect nothing."""
    verifier = _OpenVerifier(swarm)
    secret, certificate = verifier.derive(name, role)
    return Trust(Identity(secret, verifier.learn(certificate)), verifier)
