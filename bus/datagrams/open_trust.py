"""Keys for a swarm that has none, so that the lane has one way of working. Anyone can derive them."""

import hashlib

from covey.bus.identity import FleetKey, Identity, Role, Signer, Trust, Verifier


def open_trust(swarm: str, name: str, role: Role = Role.NODE) -> Trust:
    """Return keys that keep apart the swarms with different words for `swarm`, and protect nothing."""
    fleet_key = FleetKey(hashlib.sha256(swarm.encode()).digest())
    secret = hashlib.sha256(fleet_key.secret + name.encode()).digest()
    verifier = Verifier(fleet_key.signing_key)
    return Trust(Identity(secret, verifier.learn(fleet_key.certify(name, role, 1, Signer(secret)))), verifier)
