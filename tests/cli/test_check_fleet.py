"""`covey check` and `covey rehearse` give one verdict on a fleet."""

from typer.testing import CliRunner

from covey.cli.app import app
from covey.deploy.fleet import load_fleet
from covey.experiments.runners.rehearsal.loopback_copy import write_loopback_copy
from covey.files.yaml_file import dump_yaml


def test_an_agent_with_no_radio_can_be_rehearsed_and_degrees_are_noted(tmp_path):
    nodes = {"a1": {"position": [0, 0, 2], "radio": {"id": 1}}, "r1": {"start": [1, 1, 0], "heading": 90}}
    (path := tmp_path / "yard.yaml").write_text(dump_yaml({"nodes": nodes}))
    checked = CliRunner().invoke(app, ["check", str(path)])
    assert checked.exit_code == 0 and "write '90 deg'" in checked.output
    assert write_loopback_copy(load_fleet(path), tmp_path).fleet.agents == ["r1"]
