"""What `covey decode` makes of bytes from real devices. The values are those that came with the captures."""

import json
import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from covey.cli.decode import Printer, print_samples
from covey.sensors.devices.rplidar import INFO_REPLY, RpLidar
from covey.sensors.protocols import CODECS

approx = pytest.approx
G = 9.80665


@pytest.fixture
def printed(captures, capsys):
    """A capture's lines and its count of bad frames, having seen that its chunks do not matter."""

    def lines():
        out, err = capsys.readouterr()
        return [json.loads(line) for line in (out + err).splitlines() if line.startswith("{")]

    def decode(name):
        path, protocol = captures / name, name.replace(".", "_").split("_")[0]
        data = bytes.fromhex(path.read_text()) if path.suffix == ".hex" else path.read_bytes()
        print_samples(protocol, path, None)
        whole = lines()
        for chunk in (1, 2, 3, 5, 7, 64, 1000):
            printer = Printer(CODECS[protocol]())
            for at in range(0, len(data), chunk):
                printer.feed(data[at : at + chunk])
            printer.feed(b"", final=True)
            assert lines() == whole
        return whole, printer.codec.bad_frames

    return decode


def column(lines, key):
    return [line[key] for line in lines if key in line]


def test_linktrack_nodeframe2(printed):
    lines, bad = printed("linktrack_nodeframe2.hex")
    assert column(lines, "range") == [3.179, 5.548, 6.728, 4.651] and not bad
    assert column(lines, "first_path_db") == [-88.5, -90, -101, -99]
    assert column(lines, "received_db") == [-79.5, -80.5, -79.5, -80]
    own = lines[0]
    assert (own["position"], own["velocity"]) == ([2.782, -0.033, 1], [-0.0006, 0.0026, 0])
    assert own["device_gyro"] + own["device_accel"] == approx(
        [0.02767, 0.00958, -0.04576, 0.224942, 9.73712, -0.05504], abs=1e-5
    )
    assert np.degrees(own["device_euler"]) == approx([90.69, 91.93, -88.48])
    assert (own["t"], own["network_time"], own["supply"]) == (9.157, 1926.842, 4.973)


def test_linktrack_nodeframe3(printed):
    lines, _ = printed("linktrack_nodeframe3.hex")
    assert column(lines, "range") == [2.85, 6.051, 7.304, 5.35]
    assert column(lines, "first_path_db") == [-90.5, -91, -85, -92]
    assert (lines[0]["t"], lines[0]["network_time"], lines[0]["supply"]) == (463.352, 7262.319, 4.954)

    lines, _ = printed("linktrack_nodeframe3_peer.hex")
    assert [(line["id"], line["peer"], line["range"]) for line in lines] == [
        ("1", "0", r) for r in (0.657, 0.641, 0.647)
    ]
    assert (lines[0]["first_path_db"], lines[0]["received_db"], lines[0]["supply"]) == (-81, -77.5, 4.939)

    (empty,), _ = printed("linktrack_nodeframe3_empty.hex")
    assert (empty["type"], empty["peers"], empty["supply"]) == ("info", 0, 4.925)


def test_linktrack_nodeframe5_and_tag_frame0(printed):
    anchors = [f"anchor:{number}" for number in range(4)]
    lines, bad = printed("linktrack_nodeframe5.hex")
    assert (column(lines, "peer"), column(lines, "range"), bad) == (anchors, [2.85, 6.051, 7.304, 5.35], 0)
    assert (lines[0]["id"], lines[0]["t"], lines[0]["first_path_db"]) == ("tag:1", 463.352, -90.5)
    lines, bad = printed("linktrack_tagframe0.hex")
    assert (column(lines, "peer"), column(lines, "range"), bad) == (anchors, [3.125, 5.539, 6.861, 4.684], 0)
    assert (lines[0]["id"], lines[0]["supply"]) == ("tag:1", 4.948)
    assert printed("linktrack_other_frames.hex")[0] == lines  # that frame again, and two that have no ranges


def test_witmotion(printed):
    def as_the_unit_has_it(line):
        forward, left, up = line["accel"]
        return [-left / G, forward / G, up / G]

    (accel, rate, angles, _, quaternion), bad = printed("witmotion_hwt905.hex")
    assert as_the_unit_has_it(accel) == approx([0.0059, 0.3218, 1.0532], abs=1e-4) and accel["temperature"] == 19.75
    assert rate == {"type": "gyro", "w": [0, 0, 0]} and not bad
    assert np.degrees(angles["device_euler"]) == approx([16.897, -0.170, -19.078], abs=1e-3)
    assert angles["orientation"] == approx(quaternion["orientation"], abs=1e-3)
    # At rest the acceleration points up, so the attitude and the vectors have the same axes.
    up = Rotation.from_quat(angles["orientation"]).apply(accel["accel"])
    assert up / np.linalg.norm(up) == approx([0, 0, 1], abs=0.01)

    lines, _ = printed("witmotion_misc.hex")
    assert as_the_unit_has_it(lines[0]) == approx([0, -0.0005, 1.0034], abs=1e-4) and len(column(lines, "w")) == 2
    assert np.degrees(column(lines, "device_euler")[1]) == approx([46.983, -10.563, -83.101], abs=1e-3)


def test_xsens(printed):
    (first, shaken, resting, fixed, weather, *matrices), bad = printed("xsens_mtdata2.hex")
    assert (first["type"], first["counter"], first["t"], bad) == ("imu", 18050, 2968.6846, 0)
    assert first["orientation"] == approx([-0.32308814, 0.01374718, -0.05691256, 0.944556])
    assert shaken["w"] == approx([4.16570139, -10.33340263, -4.51734877])
    assert shaken["accel"] == approx([-30.28455162, -29.60960007, -71.76024628])
    assert (shaken["counter"], shaken["status"], shaken["clipped"]) == (64389, 0x00481401, True)
    assert resting["w"] == approx([0.0213176, -0.00327826, -0.00163019], abs=1e-8) and resting["counter"] == 37261
    assert resting["accel"] == approx([-0.05550629, 9.8146553, 0.21842313])
    assert np.degrees(fixed["device_euler"]) == approx([-0.9826155, -0.1385441, 115.7006302], abs=1e-6)
    assert (fixed["device_delta_q"][1], fixed["magnetic"][0]) == approx((-0.000429107808, 0.833747744560242))
    assert (weather["temperature"], weather["pressure"]) == (24.375, 101669)
    assert [line["device_matrix"][0] for line in matrices] == approx(
        [-0.21940619, -0.23230076, -0.23666316, -0.23455584]
    )

    replies = [{"type": "info", "device_id": "037003F8"}, {"type": "info", "firmware": "1.8.2"}]
    assert printed("xsens_replies.hex") == (replies, 0)


def test_vectornav(printed, captures):
    lines, bad = printed("vectornav.txt")
    assert len(lines) == 7 and not bad and column(lines, "counter") == [543]
    for line, text in zip(lines, (captures / "vectornav.txt").read_text().split(), strict=True):
        fields = [float(field) for field in text[7:].partition("*")[0].partition(",T")[0].split(",")]
        vectors = np.array(fields[3:9] if text.startswith("$VNIMU") else fields[-6:])
        assert line["accel"] + line["w"] == approx(vectors * [1, -1, -1, 1, -1, -1])
    for line in (lines[2], *lines[4:]):  # these were at rest
        up = Rotation.from_quat(line["orientation"]).apply(line["accel"])
        assert up / np.linalg.norm(up) == approx([0, 0, 1], abs=0.02)
    assert printed("vectornav_bad.txt") == ([], 2)


def test_rplidar(printed, captures):
    (*pieces, health), bad = printed("rplidar_scan.bin")
    angles, ranges, qualities = (
        [one for piece in pieces for one in piece[key]] for key in ("angles", "ranges", "qualities")
    )
    assert (len(angles), ranges.count(None), bad, health["health"]) == (1856, 959, 0, "good")
    starts = np.cumsum([0, *(len(piece["angles"]) for piece in pieces[:-1])])
    assert starts[column(pieces, "new_turn")].tolist() == [16, 330, 643, 956, 1270, 1583]
    assert (-math.degrees(angles[1]) % 360, ranges[1], qualities[1]) == approx((333.90625, 2.57175, 15))
    words = np.frombuffer((captures / "rplidar_scan.bin").read_bytes()[834:], "u1,<u2,<u2")["f1"]
    assert np.exp(1j * np.array(angles)) == approx(np.exp(-1j * np.radians((words >> 1) / 64)), abs=1e-6)

    (one,), _ = printed("rplidar_small.hex")
    assert (one["angles"], one["ranges"]) == (approx([-math.radians(6.484375)]), [0.28525])
    assert (one["qualities"], one["new_turn"]) == ([15], False)
    (info,) = RpLidar().decode(INFO_REPLY + bytes.fromhex((captures / "rplidar_small.hex").read_text())[5:])
    assert (info.extras["model"], info.extras["firmware"], info.extras["hardware"]) == (40, "1.24", 4)


def test_ld06(printed):
    (example, empty), bad = printed("ld06.hex")
    assert -np.degrees(example["angles"])[[0, -1]] % 360 == approx([324.27, 334.70]) and not bad
    assert (example["ranges"][0], example["intensities"][0]) == (0.224, 228)
    assert math.degrees(example["turn_rate"]) == approx(2152)
    assert -np.degrees(empty["angles"])[[0, -1]] % 360 == approx([344.80, 350.74])
    assert (set(empty["ranges"]), max(empty["intensities"])) == ({None}, 213)


@pytest.mark.parametrize(("name", "count", "within"), [("les", 8, 0.15), ("lec", 17, 0.42)])
def test_dwm1001_ranges_agree_with_the_tags_own_position(printed, name, count, within):
    lines, bad = printed(f"dwm1001_{name}.txt")
    assert (len(lines), bad, column(lines, "peer")[:4]) == (count, 0, ["1151", "0CA8", "111C", "1150"])
    for line in lines[:16]:
        assert line["range"] == approx(math.dist(line["position"], line["anchor_position"]), abs=within + 0.005)


def test_dwm1001_oddities(printed):
    lines, _ = printed("dwm1001_lec.txt")
    assert (lines[12]["range"], lines[16]["range"], "position" in lines[16]) == (0, 0.79, False)
    lines, bad = printed("dwm1001_not_ranges.txt")
    assert (column(lines, "type"), bad) == (["info"] * 3, 1)
    assert column(lines, "position") == [[2.57, 2.0, 1.67], [0.1, 3.24, -1.14], None]
