import pytest

from covey.bus.envelope import Refused
from covey.bus.identity import FleetKey, Role, Signer, Verifier

FLEET, OTHER_FLEET, OLD, NEW = FleetKey(b"f" * 32), FleetKey(b"g" * 32), Signer(b"a" * 32), Signer(b"b" * 32)


def test_only_what_the_fleet_key_signed_is_learnt():
    verifier, packed = Verifier(FLEET.signing_key), FLEET.certify("r1", Role.NODE, 1, OLD)
    altered = [packed[:i] + bytes([packed[i] ^ 1]) + packed[i + 1 :] for i in range(len(packed))]
    for bad in (b"", packed[:40], OTHER_FLEET.certify("r1", Role.NODE, 1, OLD), FLEET.revoke("r1", 1), *altered):
        with pytest.raises(Refused, match="keys_refused"):
            verifier.learn(bad)
    assert not verifier.certificates
    assert verifier.learn(packed) == verifier.holder_of(OLD.curve_key) and not verifier.holder_of(NEW.curve_key)


def test_a_signature_holds_for_one_holder_and_one_purpose():
    verifier, signature = Verifier(FLEET.signing_key, [FLEET.certify("r1", Role.NODE, 1, OLD)]), OLD.sign("a", b"x")
    assert verifier.is_signed_by("r1", "a", b"x", signature)
    for wrong in (("r2", "a", b"x", signature), ("r1", "b", b"x", signature), ("r1", "a", b"x", signature[1:])):
        assert not verifier.is_signed_by(*wrong)
    assert "aaaa" not in repr(OLD)


def test_a_revoked_or_replaced_certificate_never_comes_back():
    first, second = FLEET.certify("r1", Role.NODE, 1, OLD), FLEET.certify("r1", Role.NODE, 2, NEW)
    revoked, replaced, told = Verifier(FLEET.signing_key, [first]), Verifier(FLEET.signing_key, [first, second]), []
    revoked.watchers.append(told.append)
    assert revoked.revoke(FLEET.revoke("r1", 1)) and not revoked.revoke(FLEET.revoke("r1", 1)) and told == ["r1"]
    for verifier in (revoked, replaced):
        with pytest.raises(Refused, match="keys_revoked"):
            verifier.learn(first)
        assert verifier.learn(second).serial == 2 and not verifier.holder_of(OLD.curve_key)
