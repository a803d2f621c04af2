"""Holds docs/limits.md to the code, and the code to its limits."""

import re
import subprocess
from pathlib import Path

import pytest
from typer.testing import CliRunner

from benchmarks.limit_cases import PAST_LIMITS
from covey.agents import range_buffer, settings
from covey.bus import congestion_control, envelope, records_message, transport
from covey.cli.app import app
from covey.deploy import schema as fleet
from covey.experiments.planning import plan
from covey.experiments.runners.emulation import emulated_swarm
from covey.files import places, tables, text, yaml_file
from covey.files.errors import InputError
from covey.recording import anchor_ranges, g2o, robot_graphs
from covey.recording.bags import storage
from covey.runtime import shell
from covey.scenarios import schema
from covey.scenarios.maps import floor, reading, text_maps
from covey.sensors import local_messages
from tests.support import ROOT

KIB, MIB = 2**10, 2**20
SLOW = ("billion aliases", "levels deep", "50,001 poses", "million pixels", "speckles", "1,001 faults")


def bounds(model, key):
    return [
        getattr(one, kind) for one in model.model_fields[key].metadata for kind in ("ge", "le") if hasattr(one, kind)
    ]


IN_THE_CODE = {
    "a YAML file": [yaml_file.MAX_BYTES / MIB, yaml_file.MAX_DEPTH, yaml_file.MAX_VALUES, yaml_file.MAX_CHARACTERS],
    "a table": [tables.MAX_BYTES / MIB, text.MAX_LINE, tables.MAX_TITLE_LINES],
    "a ROS bag": [storage.MAX_MESSAGES],
    "a survey": [anchor_ranges.MAX_ANCHORS],
    "pose graphs": [
        g2o.MAX_BYTES / MIB,
        robot_graphs.MAX_ROBOTS,
        g2o.MAX_POSES,
        g2o.MAX_EDGES,
        robot_graphs.MAX_LINKS,
    ],
    "a map": [floor.MAX_EXTENT, floor.MAX_WALLS],
    "a map as an image or a grid": [floor.MAX_CELLS],
    "a map as text": [reading.MAX_BYTES / MIB, reading.MAX_LINES, text_maps.MAX_MAZE_CELLS],
    "agents": [schema.MAX_AGENTS],
    "anchors": [settings.MAX_ANCHORS],
    "nodes in `covey run`": [emulated_swarm.MAX_NODES],
    "nodes in a fleet file": [fleet.MAX_NODES],
    "particles": [*bounds(settings.Filter, "particles"), plan.MAX_PARTICLES],
    "duration, also of a log": [schema.MAX_DURATION / 86400],
    "faults": [schema.MAX_FAULTS, schema.MAX_OCCURRENCES],
    "landmarks": [schema.MAX_LANDMARKS],
    "targets": [schema.MAX_TARGETS],
    "a coordinate": [places.MAX_COORDINATE],
    "`filter.rate`, which is that of navigation messages too": bounds(settings.Filter, "rate"),
    "`rates.gyro`, `rates.cmd_vel`": sorted({*bounds(schema.Rates, "gyro"), *bounds(schema.Rates, "cmd_vel")}),
    "`rates.range`": bounds(schema.Rates, "range"),
    "a message on the bus": [envelope.MAX_BYTES / KIB],
    "a message on a local socket": [local_messages.MAX_BYTES / KIB],
    "a value that a behaviour or an estimator sends": [records_message.MAX_BODY_BYTES],
    "records that a node sends": [congestion_control.MAX_RATE],
    "messages that wait for a peer": [transport.MAX_QUEUED],
    "samples between two steps": [shell.MAX_INPUTS, range_buffer.MAX_WAITING],
}


def test_the_page_gives_the_limits_of_the_code():
    rows = re.findall(r"^\| (.*) \| (.*\d.*) \|$", (ROOT / "docs" / "limits.md").read_text(), re.MULTILINE)
    assert {what: list(map(int, re.findall(r"\d+", limit.replace(",", "")))) for what, limit in rows} == IN_THE_CODE


@pytest.mark.parametrize("label", [label for label in PAST_LIMITS if not any(slow in label for slow in SLOW)])
def test_past_a_limit_comes_one_line(tmp_path, monkeypatch, label):
    monkeypatch.chdir(tmp_path)
    make, expected = PAST_LIMITS[label]
    done = CliRunner().invoke(app, list(map(str, make(tmp_path))))
    assert done.exit_code == 2 and done.output.count("\n") == 1 and expected in done.output.replace(str(tmp_path), "")


def test_a_pipe_is_read_no_further_than_the_limit():
    with subprocess.Popen(["yes"], stdout=subprocess.PIPE) as endless, pytest.raises(InputError, match="1 MiB"):
        text.read_text(Path(f"/dev/fd/{endless.stdout.fileno()}"), MIB)
