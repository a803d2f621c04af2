"""Whole fleets of `covey node` processes."""

import re
import tempfile
from pathlib import Path

from benchmarks.fleet import ANCHORS, POSER, STRANGER, Yard
from tests.deploy.fleets import write_fleet
from tests.support import COVEY, covey, replay, wait_until


def test_a_rehearsal_finds_its_poses_and_its_recordings_replay(tmp_path):
    rover = {
        "address": "r1.example:7400",
        "imu": {"protocol": "vectornav", "port": "/dev/ttyUSB0", "mounting": ["180 deg", 0, "90 deg"]},
        "radio": {"protocol": "dwm1001", "port": "/dev/ttyACM0"},
        "start": [6, 4, 0.2],
        "heading": 1,
    }
    fleet = write_fleet(tmp_path, agents={"rover": rover}, noise={"range": 0.1})
    fleet.write_text(re.sub(r"(a3:\n) +address: .*\n", r"\1", fleet.read_text()))  # a radio with no computer
    done = covey("rehearse", fleet, "--duration", 7, "--out", tmp_path / "out")
    assert done.returncode == 0 and "1 of 1 agents were tracking" in done.stdout, done.stderr
    assert {path.stem for path in (tmp_path / "out" / "logs").iterdir()} == {"a1", "a2", "rover"}
    again = replay(tmp_path / "out" / "recordings", tmp_path / "again")
    assert again.errors("rover")[-5:].max() < 0.5 and again.metrics["attitude_rmse"] < 0.4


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


def test_a_codec_that_cannot_encode_cannot_be_rehearsed(tmp_path):
    codec = "from covey import LineCodec\nclass Imu(LineCodec):\n role, baud = 'imu', 9600\n def parse(self, line): ..."
    (tmp_path / "own.py").write_text(codec)
    fleet = write_fleet(tmp_path, agents={"r1": {"imu": {"protocol": "own.py:Imu", "port": "imu"}}})
    done = covey("rehearse", fleet, "--out", tmp_path / "out")
    assert done.returncode == 2 and "give it the method encode" in done.stderr and not (tmp_path / "out").exists()
