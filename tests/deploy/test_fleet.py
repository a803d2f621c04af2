import re

import pytest

from covey.deploy.anchor_geometry import layout_faults
from covey.deploy.fleet import load_fleet
from covey.files.errors import InputError
from tests.support import ROOT, covey

YARD = ROOT / "examples" / "yard.yaml"


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ("nodes.r1.address=r1.local", "is not HOST:PORT"),
        ("nodes.r1.address=r1.local:99999", "is not HOST:PORT"),
        ("nodes.r1.address=0.0.0.0:7400", "peers cannot call"),
        ("nodes.r2.address=R1.local:7400", "nodes.r1.address has the same address"),
        ("nodes.r1.local.in=tcp://0.0.0.0:7401", "cannot call"),
        ("nodes.r1.local.in=tcp://*:7401", "not on loopback"),
        ("nodes.r1.local.out=tcp://10.0.0.5:7402", "not on loopback"),
        ("nodes.r1.local.out=tcp://localhost:7401", "local.in has the same port"),
        ("nodes.r2.radio.id=11", "has the same id"),
        ("nodes.r2.radio.id='011'", "r1 has the same id"),
        ("nodes.a1.radio.id=A300", "is no id for the linktrack radio of r1"),
        ("nodes.a1.radio.id=0E15", "quotes"),
        ("nodes.r1.imu.protocol=xsense", "did you mean 'xsens'"),
        ("nodes.r1.imu.protocol=ld06", "is no imu protocol"),
        ("nodes.r1.imu.protocol=gone.py:Imu", "cannot be loaded"),
        ("nodes.r1.imu.port=/dev/ttyUSB1", "has the same port"),
        ("nodes.r1.imu.port=null", "has no port"),
        ("nodes.r1.position=[1, 2, 3]", "a position makes this an anchor"),
        ("nodes.r1.behaviour=navigate", "needs a mission and a lidar"),
        ("nodes.r1.behaviour=random_walk", "is for simulations"),
        ("nodes.r1.ros.imu=imu", "has a serial imu too"),
        ("nodes.r1.adress=x", "did you mean 'address'"),
        ("nodes.<b>x</b>={address: 'b:1'}", "a name should be"),
        ("nodes.R1={address: 'b:1'}", "has the same name"),
        ("mission.goal=[1, 1]", "no agent has a lidar"),
        ("nodes.r1.address=r1.local:7399", "the beacons' port"),
        ("format=2", "newer covey"),
    ],
)
def test_a_mistake_is_named(change, said):
    with pytest.raises(InputError, match=re.escape(said)):
        file = load_fleet(YARD, [change])
        file.check_code(list(file.fleet.nodes))


def test_check_tells_a_fleet_from_a_scenario_and_gives_the_line(tmp_path):
    assert "a fleet of 3 agents and 4 anchors, with encryption" in covey("check", YARD).stdout
    (tmp_path / "bad.yaml").write_text("nodes:\n  r1:\n    address: nowhere\n")
    done = covey("check", tmp_path / "bad.yaml")
    assert done.returncode == 2 and "bad.yaml:3: nodes.r1.address" in done.stderr


@pytest.mark.parametrize(
    ("host", "keys", "encrypted", "bound"),
    [
        ("localhost", "", False, "127.0.0.1"),
        ("[::1]", "", False, "[::1]"),
        ("127.0.0.1", "keys: keys", True, "127.0.0.1"),
        ("10.0.0.2", "", True, "0.0.0.0"),
        ("127.example", "", True, "0.0.0.0"),
        ("[fd00::2]", "encryption: false", False, "[::]"),
    ],
)
def test_encryption_is_on_beyond_loopback(tmp_path, host, keys, encrypted, bound):
    (tmp_path / "f.yaml").write_text(f"nodes: {{r1: {{address: '{host}:7400'}}}}\n{keys}")
    fleet = load_fleet(tmp_path / "f.yaml").fleet
    assert (fleet.is_encrypted, fleet.addresses["r1"].to_bind) == (encrypted, f"tcp://{bound}:7400")


def test_a_radio_set_up_as_an_anchor_is_known_by_its_plain_number():
    names = load_fleet(YARD).radio_names("r1")
    assert (names["1"], names["anchor:1"], names["tag:12"]) == ("a1", "a1", "r2")


@pytest.mark.parametrize(
    ("places", "planar", "said"),
    [
        ([(0, 0, 2), (5, 0.1, 2), (10, 0, 3)], True, "one line"),
        ([(0, 0, 2), (10, 0, 2), (10, 10, 2.1), (0, 10, 2)], False, "one plane"),
        ([(0, 0, 2), (10, 0, 2), (10, 10, 2)], False, "fewer than 4"),
        ([(0, 0, 2), (10, 0, 2), (10, 10, 2)], True, None),
        ([(0, 0, 0), (10, 0, 3), (10, 10, 0), (0, 10, 3)], False, None),
    ],
)
def test_anchors_that_cannot_fix_a_position(places, planar, said):
    faults = layout_faults(places, planar)
    assert said in faults[0] if said else not faults


def test_a_node_needs_no_address_but_then_needs_beacons():
    changes = ["nodes.r1.address=null", "nodes.r2.address=auto", "nodes.a1.address=auto", "nodes.a2.address=null"]
    fleet = load_fleet(YARD, changes).fleet
    assert [name for name, address in fleet.addresses.items() if not address.host] == ["a1", "r1", "r2"]
    assert "a2" not in fleet.addresses and fleet.addresses["r1"].to_bind == "tcp://0.0.0.0:7400" and fleet.is_encrypted
    with pytest.raises(InputError, match="no beacons to find it by"):
        load_fleet(YARD, [*changes, "bus.datagrams=never"])
