"""Whole fleets of `covey node` processes."""

import tempfile
from pathlib import Path

from benchmarks.fleet import ANCHORS, POSER, STRANGER, Yard
from tests.support import COVEY, wait_until


def test_hosts_of_their_own_heal_and_keep_strangers_out(namespaces):
    def from_its_bundle(bundle):
        return COVEY, bundle / "fleet.yaml"

    anchors = dict(list(ANCHORS.items())[:3])
    # Not tmp_path, which is too long for a socket's path.
    with tempfile.TemporaryDirectory() as folder, Yard(Path(folder), from_its_bundle, anchors, ["r1"]) as yard:
        yard.start()
        yard.hosts.partition({"r1"})
        wait_until(lambda: not yard.hears("r1"))
        yard.hosts.heal()
        wait_until(lambda: yard.hears("r1") == set(anchors))
        counted = {"keys_refused", "messages_wrong_source"}
        wait_until(lambda: any(counted <= line.keys() for line in yard.events("a1", "counters")))
        assert yard.errors()["r1"] < 0.5
        assert not yard.arrivals(STRANGER) and {link for _, link in yard.arrivals("a1")} == {"a2", "a3", "r1", POSER}
