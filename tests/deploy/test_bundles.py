import shutil
import subprocess
import sys

import pytest

from covey.cli.deployment import deploy_fleet
from covey.deploy.fleet import load_fleet
from covey.deploy.keys import OBSERVER
from covey.files.errors import InputError
from tests.support import ROOT


@pytest.fixture
def yard(tmp_path):
    return shutil.copy(ROOT / "examples" / "yard.yaml", tmp_path / "yard.yaml")


def deploy(path, *changes, revoke=(), out=None):
    file = load_fleet(path, changes)
    deploy_fleet(file, out, list(revoke))
    return file.keys(OBSERVER).listed


def test_a_bundle_holds_its_own_secret_and_no_other(yard, tmp_path):
    listed = deploy(yard)
    secrets = {name: load_fleet(yard).keys(name).secret for name in listed}
    for name in load_fleet(yard).fleet.nodes:
        bundle = tmp_path / "bundles" / name
        assert (bundle / "keys" / f"{name}.secret").stat().st_mode & 0o777 == 0o600
        whole = b"".join(path.read_bytes() for path in bundle.rglob("*") if path.is_file())
        assert {holder for holder, secret in secrets.items() if secret.encode() in whole} == {name}
        copy = load_fleet(bundle / "fleet.yaml")
        assert copy.keys(name).listed == listed and copy.settings(name) == load_fleet(yard).settings(name)


def test_keys_are_kept_added_and_revoked(yard, tmp_path):
    first = deploy(yard)
    assert deploy(yard) == first
    shutil.copytree(tmp_path / "bundles" / "r3", tmp_path / "stolen")
    added = deploy(yard, "nodes.r4={address: 'r4.local:7400'}")
    assert added == first | {"r4": added["r4"]} and (tmp_path / "bundles" / "r4").is_dir()
    after = deploy(yard, revoke=["r3"])
    assert after == first | {"r3": after["r3"]} and after["r3"] != first["r3"]
    assert not (tmp_path / "bundles" / "r4").exists()
    shutil.copy(tmp_path / "keys" / "public.yaml", tmp_path / "stolen" / "keys")
    with pytest.raises(InputError, match="does not belong"):
        load_fleet(tmp_path / "stolen" / "fleet.yaml").keys("r3")


def test_nothing_is_lost_to_a_mistake(yard, tmp_path):
    deploy(yard)
    (tmp_path / "keys" / "r2.secret").rename(tmp_path / "moved")
    before = {path: path.read_bytes() for path in (tmp_path / "keys").iterdir()}
    mistakes = {"put it back": {"revoke": ["r1"]}, "no such key": {"revoke": ["r9"]}, "all the keys": {"out": tmp_path}}
    for said, mistake in (mistakes | {"holds no bundles": {"out": tmp_path / "moved"}}).items():
        with pytest.raises(InputError, match=said):
            deploy(yard, **mistake)
    assert {path: path.read_bytes() for path in (tmp_path / "keys").iterdir()} == before


def test_code_travels_with_a_bundle(yard, tmp_path):
    shutil.copy(ROOT / "examples" / "behaviours" / "formation.py", tmp_path)
    deploy(yard, "nodes.r1.behaviour=formation.py:Wedge")
    (tmp_path / "formation.py").unlink()
    copy = load_fleet(tmp_path / "bundles" / "r1" / "fleet.yaml")
    copy.check_code(["r1"])
    assert copy.settings("r1").behaviour == f"{tmp_path}/bundles/r1/code/formation.py:Wedge"


def test_systemd_accepts_the_unit_and_text_stays_text(yard, tmp_path, systemd_analyze):
    folder = '/data/my "logs" %h $(touch gotcha) `x` \\ @NAME@'
    deploy(yard, f"recording.folder='{folder}'", 'name="a\\nExecStartPre=/bin/false"')
    bundle = tmp_path / "bundles" / "r1"
    done = subprocess.run([systemd_analyze, "verify", bundle / "covey-r1.service"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    unit = (bundle / "covey-r1.service").read_text()
    assert "ExecStartPre" not in unit and "%%h" in unit
    settings = (bundle / "install.sh").read_text().partition("fail()")[0] + 'printf %s "$records_in"'
    assert subprocess.run(["sh", "-c", settings], capture_output=True, text=True, cwd=tmp_path).stdout == folder


def test_the_wheel_installs_and_is_this_covey(yard, tmp_path):
    deploy(yard)
    (wheel,) = (tmp_path / "bundles" / "r1").glob("*.whl")
    pip = [sys.executable, "-m", "pip", "install", "--no-index", "--no-deps", "--no-compile", "--target"]
    subprocess.run([*pip, tmp_path / "site", wheel], check=True, capture_output=True)
    assert {path.name.partition("-")[0] for path in (tmp_path / "site").iterdir()} == {"bin", "covey"}
    for file in ("bus/transport.py", "scenarios/library/demo.yaml", "deploy/templates/install.sh"):
        assert (tmp_path / "site" / "covey" / file).read_bytes() == (ROOT / file).read_bytes()
