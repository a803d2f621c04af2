"""Three public bags as they come, with vendors' message types, beside the logs that were converted from them."""

import tempfile
from pathlib import Path

import numpy as np

import covey
from benchmarks.harness import DATA, check, table

MAX_LINES, MARGIN, SCORED_FROM = 20, 1.1, 10

# For each bag: its converted log, the bag's time at that log's zero, and its covey.yaml.
BAGS = {
    "iasl": (
        "iasl_1",
        1718170318.3803,
        """
noise: {range: 0.15, velocity: 0.3}
anchors:
  A0: [0, 0, 0]
  A1: [0, 8, 0]
  A2: [8.86, 8, 0]
  A3: [8.86, 0, 0]
  A4: [0, 0, 2.2]
  A5: [0, 8, 2.2]
  A6: [8.86, 8, 2.2]
  A7: [8.86, 0, 2.2]
""",
    ),
    "isas": (
        "isas_walk1",
        1664959676.9745,
        """
noise: {range: 0.2, velocity: 0.3}
fields: {/rtls_flares: {range: ranges.range, peer: ranges.id, valid: ranges.ra}}
anchors:
  7475: [0, 0, 0]
  20276: [5.500, -0.001, -0.049]
  9524: [2.610, -2.668, 0.080]
  10548: [5.503, -0.123, -1.906]
  15155: [3.103, 2.516, -1.977]
""",
    ),
    "husky_uwb": (
        "husky_0",
        None,  # it has its own truth
        """
noise: {range: 0.15, velocity: 0.03, gyro: 0.05}
fields: {/uwb/range: {range: range, id: from_id, peer: to_id}}
anchors:
  0: [1.615, 1.909, 0.398]
  1: [-1.207, 2.457, 0.417]
  2: [-1.551, -4.872, 0.395]
  3: [1.330, -5.415, 0.399]
robots:
  husky:
    height: 0.425
    truth: /vrpn_client_node/Husky/pose
    antennas: {20: [-0.20, 0.32, 0], 21: [-0.23, -0.28, 0], 30: [0.26, 0.32, 0], 31: [0.25, -0.29, 0]}
""",
    ),
}


def error_of_bag(bag):
    log, zero, keys = BAGS[bag]
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "covey.yaml")).write_text(f"bag: {DATA.resolve() / 'bags' / bag}{keys}")
        result = covey.replay(file, {"score.from": SCORED_FROM})
    if zero is None:
        return result.metrics["position_rmse"]
    (poses,) = result.poses.values()
    truth = np.genfromtxt(DATA / "logs" / log / "truth.csv", delimiter=",", names=True)
    poses = poses[(poses["t"] - zero >= SCORED_FROM) & (poses["t"] - zero <= truth["t"][-1])]
    errors = [poses[axis] - np.interp(poses["t"] - zero, truth["t"], truth[axis]) for axis in "xyz"]
    return float(np.sqrt(np.square(errors).sum(axis=0).mean()))


def main(seeds):
    if not DATA.is_dir():
        check("bags", "not measured; set COVEY_DATA", "see docs/benchmarks.md", False)
        return
    rows = []
    for bag, (log, _, keys) in BAGS.items():
        error, lines = error_of_bag(bag), keys.count("\n")
        converted = covey.replay(DATA / "logs" / log, {"score.from": SCORED_FROM}).metrics["position_rmse"]
        rows.append([bag, str(lines), f"{error:.3f}", f"{converted:.3f}"])
        passed = error <= MARGIN * converted and lines <= MAX_LINES
        check(f"{bag}, m", f"{error:.3f}", f"at most {MARGIN * converted:.3f}", passed)
    table(["bag", "lines of covey.yaml", "RMSE, m", "that of the converted log, m"], rows)
