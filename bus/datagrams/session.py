"""The lane's cryptography, all of which is libsodium's. docs/radio.md gives the layouts.

Each sender has a *session*: a random id, a random key and a counter. It signs each datagram with its certified key
(Ed25519), and encrypts it under the session's key (ChaCha20-Poly1305, with the counter as the nonce). So one broadcast
serves all who hold that key, none of them can speak for the sender, and a stranger's datagram costs no signature check.

A receiver asks for the session's key in a signed *greeting*, which holds a public key that is used once. The answer is
a signed greeting with the key and the counter in a sealed box. Only an answer made after the question can be opened,
and only datagrams past that counter are taken, once each. So nothing can be replayed, even to a restarted receiver.
"""

import secrets
import struct
from typing import NamedTuple

from nacl.bindings import crypto_aead_chacha20poly1305_ietf_decrypt as decrypt
from nacl.bindings import crypto_aead_chacha20poly1305_ietf_encrypt as encrypt
from nacl.exceptions import CryptoError
from nacl.public import PrivateKey, PublicKey, SealedBox

from covey.bus.envelope import Refused
from covey.bus.identity import MAX_SIGNED_BYTES, SIGNATURE_BYTES, Certificate, Identity, Verifier

MAX_DATAGRAM = 1200  # bytes; with its headers, it fits the least MTU that IPv6 allows
WINDOW = 1024  # counters by which a datagram may be overtaken
GREETING, SEALED = 0xC0, 0xC1  # the first byte; a later version takes other values
EVERYONE = 0  # the recipient of a broadcast

HEADER = struct.Struct("!BIII")  # kind, the sender's session, the recipient's session, counter
_GREETING = struct.Struct("!HBB")  # TCP port, and the lengths of the question and the answer
_GRANT = struct.Struct("!32sII32s")  # the sender's signing key; its session's id, counter and key
_QUESTION_BYTES, _ANSWER_BYTES, _TAG_BYTES = 32, _GRANT.size + 48, 16

OVERHEAD = HEADER.size + SIGNATURE_BYTES + _TAG_BYTES
MAX_COUNTER = 2**31  # a session is renewed here, long before its nonces run out


class Header(NamedTuple):
    kind: int
    session: int
    recipient: int
    counter: int


class Greeting(NamedTuple):
    """A holder's signed word that it runs a session. With neither question nor answer, it is a beacon."""

    certificate: Certificate
    session: int
    port: int
    """Where its PUB socket listens. A guest has none, and says 0."""
    question: bytes
    answer: bytes


def read_header(datagram: bytes) -> Header:
    if not OVERHEAD <= len(datagram) <= MAX_DATAGRAM or datagram[0] not in (GREETING, SEALED):
        raise Refused("datagrams_malformed")
    return Header(*HEADER.unpack_from(datagram))


def read_greeting(datagram: bytes, verifier: Verifier) -> Greeting:
    """Check a greeting, which takes up to two signature checks. The verifier learns its certificate."""
    port, question_bytes, answer_bytes = _GREETING.unpack_from(datagram, HEADER.size)
    signed, signature = datagram[:-SIGNATURE_BYTES], datagram[-SIGNATURE_BYTES:]
    rest = signed[HEADER.size + _GREETING.size :]
    question, answer = rest[:question_bytes], rest[question_bytes : question_bytes + answer_bytes]
    packed = rest[question_bytes + answer_bytes :]
    if not (
        question_bytes in (0, _QUESTION_BYTES)
        and answer_bytes in (0, _ANSWER_BYTES)
        and SIGNATURE_BYTES < len(packed) <= MAX_SIGNED_BYTES
    ):
        raise Refused("datagrams_malformed")
    try:
        certificate = verifier.learn(packed)
    except Refused:
        raise Refused("datagrams_unlisted") from None
    if not verifier.is_signed_by(certificate.name, "greeting", signed, signature):
        raise Refused("datagrams_forged")
    return Greeting(certificate, read_header(datagram).session, port, question, answer)


class OwnSession:
    """The session under which this holder sends."""

    def __init__(self, identity: Identity, port: int) -> None:
        self._identity, self._port = identity, port
        self.id = 1 + secrets.randbelow(2**32 - 1)
        self._key = secrets.token_bytes(32)
        self.counter = 0

    def seal(self, body: bytes, recipient: int) -> bytes:
        header = self._next_header(SEALED, recipient)
        # The key is signed too, so that a receiver cannot carry a signed body over into another session.
        signature = self._identity.sign("datagram", self._key + header + body)
        return header + encrypt(body + signature, header, _nonce(self.counter), self._key)

    def greet(self, asking: PrivateKey | None = None, answering: bytes = b"") -> bytes:
        """Return a greeting that asks for the peer's key, or answers the question `answering`, or both or neither."""
        header, certificate, answer = self._next_header(GREETING, EVERYONE), self._identity.certificate, b""
        question = bytes(asking.public_key) if asking else b""
        if answering:
            grant = _GRANT.pack(certificate.signing_key, self.id, self.counter, self._key)
            try:
                answer = SealedBox(PublicKey(answering)).encrypt(grant)
            except CryptoError:  # a point of small order
                raise Refused("datagrams_malformed") from None
        signed = header + _GREETING.pack(self._port, len(question), len(answer)) + question + answer
        signed += certificate.packed
        return signed + self._identity.sign("greeting", signed)

    def _next_header(self, kind: int, recipient: int) -> bytes:
        self.counter += 1
        return HEADER.pack(kind, self.id, recipient, self.counter)


class PeerSession:
    """A peer's session, with the anti-replay window of its counters."""

    def __init__(self, greeting: Greeting, asked: PrivateKey) -> None:
        """Raise Refused unless the greeting answers the question that was asked with this key."""
        self.certificate = greeting.certificate
        try:
            signing_key, self.id, self._highest, self._key = _GRANT.unpack(SealedBox(asked).decrypt(greeting.answer))
        except CryptoError:
            raise Refused("datagrams_replayed") from None
        if (signing_key, self.id) != (self.certificate.signing_key, greeting.session) or self.id == EVERYONE:
            raise Refused("datagrams_forged")
        self._seen = (1 << WINDOW) - 1

    def open(self, datagram: bytes, counter: int, verifier: Verifier) -> bytes:
        """Return the body of a datagram that is this peer's and new. The cheapest checks come first."""
        self.require_new(counter)
        header = datagram[: HEADER.size]
        try:
            plain = decrypt(datagram[HEADER.size :], header, _nonce(counter), self._key)
        except CryptoError:
            raise Refused("datagrams_forged") from None
        body, signature = plain[:-SIGNATURE_BYTES], plain[-SIGNATURE_BYTES:]
        if not verifier.is_signed_by(self.certificate.name, "datagram", self._key + header + body, signature):
            raise Refused("datagrams_forged")
        self.note(counter)
        return body

    def require_new(self, counter: int) -> None:
        behind = self._highest - counter
        if behind >= 0 and (behind >= WINDOW or self._seen >> behind & 1):
            raise Refused("datagrams_replayed")

    def note(self, counter: int) -> None:
        """Mark a counter as used. Only a datagram that has proved itself may do so."""
        if counter > self._highest:
            self._seen = self._seen << min(counter - self._highest, WINDOW) & (1 << WINDOW) - 1
            self._highest = counter
        self._seen |= 1 << self._highest - counter


def _nonce(counter: int) -> bytes:
    return counter.to_bytes(12, "big")
