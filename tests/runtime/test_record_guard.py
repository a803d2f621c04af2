import shutil
from collections import Counter

import pytest

from covey.agents.topics import Kind
from covey.bus import records_message
from covey.bus.anti_entropy import AntiEntropy
from covey.bus.envelope import Envelope, seal, unseal
from covey.bus.records_message import RecordsMessage
from covey.deploy.keys import load_trust, renew_keys
from covey.runtime.record_guard import PATIENCE, PURPOSE, RecordGuard
from tests.support import ROOT


def written(keys, source, signer):
    replica = AntiEntropy((source, 1), 0.0, 0.2, lambda *_: None, Counter())
    replica.sign = lambda data: load_trust(keys, signer).identity.sign(PURPOSE, data)
    replica.write(0.0, b"key", b"body")
    return replica.step(0.2, {})[0].deltas[0]


class Guarded:
    def __init__(self, keys):
        self.asked, self.counters, self.verifier = [], Counter(), load_trust(keys, "r1").verifier
        self._guard = RecordGuard(self.verifier, lambda _, name: self.asked.append(name), self.counters)

    def passed(self, link, delta, now=0.0):
        data = seal(Envelope(Kind.RECORDS, link, 1, 1, 0.0, records_message.pack(RecordsMessage((delta,)))))
        return records_message.unpack(unseal(self._guard.screen(now, link, data)).payload).deltas


@pytest.fixture
def keys(tmp_path):
    renew_keys(tmp_path, ["r1", "r2", "r3"], [])
    return tmp_path


def test_a_relay_can_pass_a_record_on_but_not_make_or_change_one(keys):
    guard, real = Guarded(keys), written(keys, "r3", "r3")
    assert guard.passed("r2", real) == (real,)
    changed = real._replace(records=((1, b"key", 0, b"lies"),)), real._replace(life=2)
    for forged in (
        written(keys, "r3", "r2"),
        *changed,
        real._replace(after=5, through=6),
        real._replace(signatures=()),
    ):
        assert guard.passed("r2", forged) == ()
    assert guard.counters == {"records_forged": 4, "records_unsigned": 1}
    assert guard.passed("r3", real._replace(signatures=())), "the link itself vouches for its own records"


def test_a_newcomers_records_wait_for_its_certificate_but_not_for_ever(keys):
    guard = Guarded(keys)
    renew_keys(keys, ["r1", "r2", "r3", "r4"], [])
    delta = written(keys, "r4", "r4")
    assert not any(guard.passed("r2", delta, now) for now in range(round(PATIENCE))) and guard.asked[0] == "r4"
    assert guard.passed("r2", delta, PATIENCE) == (delta._replace(records=(), signatures=()),)
    guard.verifier.learn(load_trust(keys, "r4").identity.certificate.packed)
    assert guard.passed("r2", delta) == (delta,)


def test_unsigned_records_are_relayed_only_while_a_key_is_from_before_the_fleet_key(tmp_path):
    keys = shutil.copytree(ROOT / "tests" / "compatibility" / "format_1" / "fleet" / "keys", tmp_path / "keys")
    for revoked, passes in (([], True), (["r1"], False)):
        renew_keys(keys, ["r1", "r2", "r3"], revoked)
        assert bool(Guarded(keys).passed("r2", written(keys, "r3", "r3")._replace(signatures=()))) == passes
