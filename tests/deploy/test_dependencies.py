"""Gathering wheels, with the real pip and a folder of small wheels in the place of an index."""

import os
import subprocess
import zipfile

import pytest

from covey.cli.deployment import deploy_fleet
from covey.deploy import dependencies
from covey.deploy.fleet import load_fleet
from covey.files.errors import InputError
from covey.runtime.ros.environment import adopt_ros_environment
from tests.deploy.fleets import write_fleet

ARM, INTEL = "cp312-cp312-manylinux_2_28_aarch64", "cp311-cp311-manylinux2014_x86_64"


def make_wheel(folder, name, tag="py3-none-any", requires=()):
    folder.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(folder / f"{name}-1-{tag}.whl", "w") as wheel:
        lines = ["Metadata-Version: 2.1", f"Name: {name}", "Version: 1", *(f"Requires-Dist: {one}" for one in requires)]
        wheel.writestr(f"{name}-1.dist-info/METADATA", "\n".join(lines))
        wheel.writestr(f"{name}-1.dist-info/WHEEL", f"Wheel-Version: 1.0\nTag: {tag}\n")


@pytest.fixture
def fleet(tmp_path, monkeypatch):
    for tag in (ARM, INTEL):
        make_wheel(tmp_path / "index", "kernels", tag, ['armband; platform_machine == "aarch64"'])
    make_wheel(tmp_path / "index", "armband")
    make_wheel(tmp_path / "index", "dds", INTEL)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path / "index"))
    monkeypatch.setattr(dependencies.importlib.metadata, "requires", lambda _: ["kernels", "dds; extra == 'ros'"])
    return load_fleet(write_fleet(tmp_path, {}, {"r1": {"ros": True}}))


def test_what_has_no_wheel_is_said_first_and_the_users_own_build_serves(fleet, tmp_path):
    with pytest.raises(InputError, match=r"no wheel of dds for aarch64 with Python 3\.12"):
        deploy_fleet(fleet, None, [], ["arm64"], ["r1=3.12"])
    assert not (tmp_path / "keys").exists() and not list((tmp_path / "bundles").glob("[!.]*"))
    make_wheel(tmp_path / "wheels", "dds", "cp312-cp312-linux_aarch64")
    make_wheel(wheels := tmp_path / "bundles" / "r1" / "wheels", "mine")
    deploy_fleet(fleet, None, [], ["arm64"], ["r1=3.12"])
    names = {"armband-1-py3-none-any", f"kernels-1-{ARM}", "dds-1-cp312-cp312-linux_aarch64", "mine-1-py3-none-any"}
    assert {path.stem for path in wheels.glob("*.whl")} == names
    dependencies.place_wheels(tmp_path / "nothing", dependencies.RobotPlatform("x86_64", "3.11"), wheels)
    assert [path.stem for path in wheels.glob("*.whl")] == ["mine-1-py3-none-any"]


@pytest.mark.parametrize(
    ("wheels", "pythons", "said"),
    [
        (["armv7l"], [], "32 bits"),
        (["pi"], [], "is no architecture"),
        (["r9=x86_64"], [], "names no node"),
        (["x86_64"], ["3.10"], "3.11 or newer"),
        ([], ["3.12"], "add --wheels"),
    ],
)
def test_a_target_that_cannot_work_is_refused(fleet, wheels, pythons, said):
    with pytest.raises(InputError, match=said):
        deploy_fleet(fleet, None, [], wheels, pythons)


def test_install_checks_the_wheels_target_and_keeps_ros_variables(fleet, tmp_path, monkeypatch):
    """The prefix's Python stands in for one that has all that is needed."""
    deploy_fleet(fleet, None, [])
    bundle, programs = tmp_path / "bundles" / "r1", tmp_path / "prefix" / "venv" / "bin"
    programs.mkdir(parents=True)
    for name in ("python", "pip"):
        (programs / name).write_text("#!/bin/sh\necho 3.11\n")
        (programs / name).chmod(0o755)

    def install(**variables):
        command = [bundle / "install.sh", "--prefix", tmp_path / "prefix"]
        plain = {"PATH": os.environ["PATH"], "PYTHON": str(programs / "python")}
        return subprocess.run(command, capture_output=True, text=True, env=plain | variables)

    variables = {"ROS_DOMAIN_ID": "7", "CYCLONEDDS_URI": '<a b="c\\d">\n# $HOME `x`</a>'}
    assert install(**variables).returncode == install().returncode == 0
    monkeypatch.setattr(os, "environ", {})
    adopt_ros_environment(tmp_path / "prefix" / "nodes" / "r1")
    assert os.environ == variables
    monkeypatch.undo()
    assert "EnvironmentFile=-/opt/covey/nodes/r1/ros.env" in (bundle / "covey-r1.service").read_text()
    dependencies.place_wheels(tmp_path / "nothing", dependencies.RobotPlatform("x86_64", "3.13"), bundle / "wheels")
    assert (done := install()).returncode == 2 and "--python 3.11" in done.stderr
