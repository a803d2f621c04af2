import shutil

import pytest
from zmq.utils import z85

from covey.bus.envelope import Refused
from covey.bus.identity import Role
from covey.deploy.keys import CERTIFICATES, FLEET, OBSERVER, OPERATOR, load_keys, load_trust, renew_keys, secret_file
from covey.files.errors import InputError
from tests.support import ROOT


def test_a_folder_with_no_fleet_key_works_and_migrates_with_its_keys_kept(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "compatibility" / "format_1" / "fleet" / "keys", tmp_path / "keys")
    before = load_keys(folder, "r1", ["r1"])
    assert load_trust(folder, "r1") is None
    assert renew_keys(folder, ["r1"], [])["r1"] == "kept"
    after, certificate = load_keys(folder, "r1", ["r1"]), load_trust(folder, "r1").identity.certificate
    assert (after.secret, after.listed) == (before.secret, before.listed)
    assert z85.encode(certificate.curve_key).decode() == before.listed["r1"]
    assert load_trust(folder, OPERATOR).identity.certificate.role == Role.OPERATOR


def test_an_installed_node_trusts_a_later_robot_and_a_later_revocation(tmp_path):
    renew_keys(tmp_path, ["r1", "r2", "r3"], [])
    installed, stolen = load_trust(tmp_path, "r1").verifier, load_trust(tmp_path, "r2").identity
    renew_keys(tmp_path, ["r1", "r2", "r4"], ["r2"])
    later = load_trust(tmp_path, "r4")
    assert installed.learn(later.identity.certificate.packed).name == "r4"
    assert all(installed.revoke(one.packed) for one in later.verifier.revocations.values())
    assert not {"r2", "r3"} & installed.certificates.keys()
    with pytest.raises(Refused):
        installed.learn(stolen.certificate.packed)
    renew_keys(tmp_path, ["r1", "r2", "r3"], [])
    assert all(installed.learn(load_trust(tmp_path, name).identity.certificate.packed) for name in ("r2", "r3"))


@pytest.mark.parametrize("lost", [CERTIFICATES, secret_file(ROOT, FLEET).name])
def test_a_lost_fleet_key_is_replaced_only_when_asked(tmp_path, lost):
    renew_keys(tmp_path, ["r1"], [])
    first = load_trust(tmp_path, "r1")
    (tmp_path / lost).unlink()
    with pytest.raises(InputError, match=f"--revoke {FLEET}"):
        renew_keys(tmp_path, ["r1"], [])
    renew_keys(tmp_path, ["r1"], [FLEET])
    assert load_trust(tmp_path, "r1").verifier.fleet_key != first.verifier.fleet_key


def test_a_laptop_with_no_keys_is_not_told_to_make_new_ones(tmp_path):
    with pytest.raises(InputError, match="that the robots' bundles were made from"):
        load_keys(tmp_path, OBSERVER, [])
