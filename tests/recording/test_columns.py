"""Tables as they come: other headings, a column for each anchor, clocks that step, and what is not used."""

import re
import shutil

import numpy as np
import pytest

import covey
from covey.experiments.runners.replay.inputs import open_replay
from covey.files.errors import InputError
from covey.files.yaml_file import read_yaml
from covey.recording.antennas import merge_antennas
from covey.recording.log import Log, Streams
from covey.recording.log_folder import read_log_folder
from covey.recording.settings import LogSettings
from tests.support import ROOT

ANCHORS = "id,x,y,z\na1,0,0,2\na2,8,0,2\na3,0,8,2\n"
TIMES = [round(0.1 * step, 1) for step in range(60)]
LONG = [(t, f"a{peer}", 3 + peer + t / 10) for t in TIMES for peer in (1, 2, 3)]


def folder_of(path, **files):
    path.mkdir(exist_ok=True)
    for name, text in ({"anchors": ANCHORS} | files).items():
        (path / f"{name}.{'yaml' if name == 'covey' else 'csv'}").write_text(text)
    return path


def table(header, rows, delimiter=","):
    return "\n".join([header, *(delimiter.join(map(str, row)) for row in rows)]) + "\n"


def read(folder, **keys):
    return read_log_folder(folder, LogSettings.model_validate(keys))


def ranges_of(log):
    node = log.nodes["r1"]
    rows = zip(node.ranges[:, :2].tolist(), node.peers, strict=True)
    return [(round(t - node.ranges[0, 0], 3), peer, round(distance, 6)) for (t, distance), peer in rows]


def refusal(folder, *overrides):
    with pytest.raises(InputError) as raised:
        open_replay(folder, overrides)
    return str(raised.value)


def wide(scale=1):
    return [
        (round(5000 + 1000 * t), 4.4, *(round(scale * (3 + peer + t / 10), 6) for peer in (1, 2, 3))) for t in TIMES
    ]


AS_THEY_COME = {
    "a column for each anchor": table("Local Time\tPosition X\tDistance 1\tDistance 2\tDistance 3", wide(), "\t"),
    "counted from 0": table("time,x,d0 (mm),d1 (mm),d2 (mm)", wide(1000)),
    "an array": table("stamp,x,dis_arr[0],dis_arr[1],dis_arr[2]", wide()),
    "the anchors' names": "Trial 4\n" + table("time;x;a1;a2;a3", wide(), ";").replace(".", ","),
    "rostopic echo": table(
        "%time,field.header.frame_id,field.id,field.distanceFromTag,field.rssi",
        [(1_700_000_000 * 10**9 + round(t * 1e9), "uwb", peer[1], distance, -80.5) for t, peer, distance in LONG],
    ),
    "other words": table("Timestamp,Tag ID,Anchor,dist_cm", [(t, "r1", peer, 100 * far) for t, peer, far in LONG]),
}


@pytest.mark.parametrize("form", AS_THEY_COME)
def test_the_keys_that_the_error_proposes_read_the_table(tmp_path, form):
    folder = folder_of(tmp_path, ranges=AS_THEY_COME[form])
    (folder / "covey.yaml").write_text(keys := re.search("write '(columns: .*)' in", refusal(folder))[1])
    assert open_replay(folder).plan.duration == 6
    log = read_log_folder(folder, LogSettings.model_validate(read_yaml(folder / "covey.yaml").data))
    assert ranges_of(log) == [(t, peer, round(distance, 6)) for t, peer, distance in LONG], keys
    assert ("counts its ranges from 0" in " ".join(log.notes)) == (form in ("counted from 0", "an array"))


def test_one_error_gives_the_keys_of_every_table_and_marks_what_it_cannot_tell(tmp_path):
    folder = folder_of(tmp_path, ranges=AS_THEY_COME["other words"], cmd_vel="time,robot,gas,yaw_rate\n0,r1,1,0\n")
    message = refusal(folder)
    assert 'cmd_vel: {t: time, id: robot, wz: yaw_rate, vx: "?"}' in message and "ranges: {t: Timestamp" in message


def test_a_file_of_another_name_a_heading_for_each_peer_and_ranges_that_are_not_heard(tmp_path):
    (tmp_path / "uwb.txt").write_text("t,north,south\n0,0,2\n1,3,\n2,-1,4\n")
    keys = "columns: {ranges: {file: uwb.txt, range: {a1: north, a2: south (cm)}}}"
    assert open_replay(folder_of(tmp_path, covey=keys)).plan.duration == 2
    log = read(tmp_path, columns={"ranges": {"file": "uwb.txt", "range": {"a1": "north", "a2": "south (cm)"}}})
    assert ranges_of(log) == [(0, "a2", 0.02), (1, "a1", 3), (2, "a2", 0.04)]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("{t: Timestamp, peer: Anchor, range: far}", 'id: "Tag ID"'),  # two robots must not pass for one
        ("{t: Timestamp, id: Tag ID, peer: Anchor, range: far, sigma: sd}", "has no column 'sd'"),
        ("{t: Timestamp, id: Tag ID, peer: Anchor, range: far (mph)}", "'mph' is no unit"),
        ("{t: Timestamp, id: Tag ID, peer: Anchor, range: far}", "call the column 'far (cm)'"),
        ("{t: Timestamp, range: d*x}", "has no columns like 'd*x'"),
        ("{vx: far}", "columns.ranges.vx: is no column of this table"),
        ("{file: range.csv}", "did you mean 'ranges.csv'?"),
    ],
)
def test_wrong_keys_are_named(tmp_path, keys, message):
    text = AS_THEY_COME["other words"].replace("0.1,r1", "0.1,r2").replace("dist_cm", "far")
    assert message in refusal(folder_of(tmp_path, ranges=text), f"columns.ranges={keys}")


def test_ranges_that_are_marked_as_not_valid_are_left_out(tmp_path):
    log = read(
        folder_of(tmp_path, ranges="t,id,peer,range,valid\n0,r1,1,2,True\n1,r1,2,3,FALSE\n2,r1,3,4,\n", imu="a,b")
    )
    assert log.nodes["r1"].peers == ["a1", "a3"]
    assert all(words in " ".join(log.notes) for words in ("left out 1 ranges", "peer 1 as a1", "imu.csv is not used"))


def test_what_is_not_used_is_named_and_omega_is_the_turn_rate(tmp_path):
    ranges = table("t,id,peer,range,rssi", [(t, "r1", peer, distance, -80) for t, peer, distance in LONG])
    files = {"cmd_vel": "t,id,vx,omega (deg/s)\n0,r1,1,90\n", "height": "t,id,height\n", "battery": "t,volts\n"}
    log = read(folder_of(tmp_path, ranges=ranges, **files))
    assert log.nodes["r1"].commands[0, 6] == pytest.approx(np.pi / 2)
    assert all(words in " ".join(log.notes) for words in ("'omega (deg/s)' as the turn", "rssi is not", "battery.csv"))
    assert [(one["kind"], one["subjects"]) for one in log.diagnoses] == [("unused_input", ["height.csv"])]


def stepping(rows, by=2.0):
    return [(round(t - by * (t >= 3), 3), "r1", *rest) for t, *rest in rows]


def test_a_clock_that_steps_back_is_mended_where_all_files_show_it(tmp_path):
    speeds = [(t, t / 10) for t in TIMES]
    files = {"ranges": table("t,id,peer,range", stepping(LONG)), "cmd_vel": table("t,id,vx", stepping(speeds))}
    log = read(folder_of(tmp_path, **files))
    assert ranges_of(log) == [(t, peer, round(distance, 6)) for t, peer, distance in LONG]
    assert log.nodes["r1"].commands[:, :2] == pytest.approx(np.array(speeds))
    assert "steps back by 2.0 s at t = 2.9 (ranges.csv:92); the later rows were moved" in log.diagnoses[0]["text"]

    (diagnosis,) = read(
        folder_of(tmp_path, ranges=files["ranges"], cmd_vel=table("t,id,vx", stepping(speeds, 0)))
    ).diagnoses
    assert diagnosis["kind"] == "clock_step" and "not mended" in diagnosis["text"]


@pytest.mark.parametrize(
    "rows",
    [sorted(LONG, key=lambda row: row[1]), LONG[90:] + LONG[:90], LONG[::-1], LONG + LONG, LONG[:120] + LONG[60:]],
    ids=["by peer", "parts swapped", "reversed", "twice", "parts overlap"],
)
def test_rows_in_another_order_are_no_clock_step(tmp_path, rows):
    log = read(folder_of(tmp_path, ranges=table("t,id,peer,range", stepping(rows, 0))))
    assert not log.diagnoses and log.nodes["r1"].ranges[-1, 0] == TIMES[-1]


def test_a_planar_tag_has_the_height_that_it_is_given(tmp_path):
    place, anchors = np.array([1, 1, 1.2]), {"a1": [0, 0, 3], "a2": [4, 0, 3], "a3": [0, 4, 3]}
    noise = np.random.default_rng(0).normal(0, 0.02, len(LONG))
    rows = [
        (t, "r1", peer, np.linalg.norm(place - anchors[peer]) + off)
        for (t, peer, _), off in zip(LONG, noise, strict=True)
    ]
    (tmp_path / "ranges.csv").write_text(table("t,id,peer,range", rows))
    keys = {"anchors": anchors, "height": 1.2, "noise.range": 0.02, "filter.particles": 500}
    last = covey.replay(tmp_path, keys | {"motion": "planar"}).poses["r1"][-1]
    assert [last[axis] for axis in "xyz"] == pytest.approx(place, abs=0.06)
    assert "height: holds only under motion: planar" in refusal(tmp_path, "height=1.2", f"anchors={anchors}")


@pytest.mark.parametrize("height", [0, 3.5])
def test_several_tags_give_the_range_of_their_centroid_though_one_is_blocked(height):
    arms = {"f": (0.8, 0.3, 0), "l": (0.2, 0.3, 0), "b": (0.2, -0.3, 0), "r": (0.8, -0.3, 0)}
    rows, tags = [], []
    for t, angle in enumerate(np.linspace(0, 6, 20)):
        anchor = (0.5 + (across := np.sqrt(16 - height**2)) * np.cos(angle), across * np.sin(angle), height)
        rows += [
            (t, np.linalg.norm(np.subtract(anchor, arm)) + 1.5 * (tag == "l"), np.nan, np.nan)
            for tag, arm in arms.items()
        ]
        tags += [(tag, "") for tag in arms]
    node = Streams(np.array(rows), ["a1"] * len(rows), antennas=arms, tags=tags)
    merge_antennas(Log({"a1": (0, 0, height)}, {"r1": node}), 0.03, {"r1": 0})
    assert node.ranges[:, 1] == pytest.approx([4] * 20, abs=0.03)


def test_a_logs_diagnoses_reach_the_result_and_its_antennas_the_node(tmp_path):
    shutil.copytree(ROOT / "examples" / "log", log := tmp_path / "log")
    (log / "scans.csv").write_text("t,id\n")
    (log / "antennas.csv").write_text("id,tag,x,y,z\nr1,1,0.25,0,0\n")
    assert open_replay(log).plan.nodes["r1"].antenna == (0.25, 0, 0)
    assert [one["subjects"] for one in covey.replay(log, {"duration": 1}).diagnoses] == [["scans.csv"]]


def test_mrclam_is_read_without_the_robots_truth(tmp_path):
    files = {"Barcodes": "1 5\n6 63", "Landmark_Groundtruth": "6 1 2", "Robot1_Odometry": "0 1 0\n1 1 0"}
    for name, text in (files | {"Robot1_Measurement": "0.5 63 2 0"}).items():
        (tmp_path / f"{name}.dat").write_text(text)
    plan = open_replay(tmp_path).plan
    assert plan.nodes["r1"].start is None and "there is no Robot1_Groundtruth.dat" in plan.notes[0]
