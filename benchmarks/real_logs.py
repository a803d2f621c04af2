"""Real radios: the error, and whether the claim is honest. Only each log's `motion` and `noise` are set."""

import numpy as np

import covey
from benchmarks.harness import DATA, check, on_all_cores, table

HUSKIES, HUSKY_TARGET = [f"logs/husky_{number}" for number in range(5)], 0.18
# The RMSE, in m, of the filter that took every range's error as white noise.
BEFORE = {
    **dict(zip(HUSKIES, (0.250, 0.566, 0.230, 0.381, 0.285), strict=True)),
    "logs/iasl_1": 0.134,
    "logs/isas_walk1": 0.267,
    "logs/cf_circle_xy": 0.239,
    "logs/cf_circle_xy_fast": 0.386,
    "logs/cf_sine_xyz": 0.258,
    "logs/hanyang_1": 1.063,
    "logs/hanyang_3": 0.684,
    "logs/plaza1": 0.286,
    "logs/labyrinth": 0.0616,
    "logs/tiers": 0.0561,
    "MRCLAM_Dataset6": 0.143,
}
LONG = ("logs/plaza1", "logs/labyrinth", "logs/tiers", "MRCLAM_Dataset6")  # scored from second 30, and the rest from 10


def figures(folder):
    """Return the RMSE, the share inside the 95 % region, the claimed RMS error, and the number of poses."""
    since = 30 if folder in LONG else 10
    result = covey.replay(DATA / folder, {"score.from": since})
    poses = np.concatenate([own[own["t"] >= own["t"][0] + since] for own in result.poses.values()])
    claimed = np.sqrt((poses["cxx"] + poses["cyy"] + poses["czz"]).mean())
    return result.metrics["position_rmse"], result.metrics["inside_95"], claimed, len(poses)


def main(seeds):
    if not DATA.is_dir():
        check("real logs", "not measured; set COVEY_DATA", "see docs/benchmarks.md", False)
        return
    found = {folder: row for (folder,), row in on_all_cores(figures, [(folder,) for folder in BEFORE]).items()}
    rows = []
    for folder, (rmse, inside, claimed, _) in found.items():
        cells = [f"{rmse:.3f}", f"{100 * inside:.0f} %", f"{claimed / rmse:.1f}"]
        rows.append([folder.removeprefix("logs/"), f"{BEFORE[folder]:.3f}", *cells])
        if folder not in HUSKIES:
            check(f"{folder}, m", cells[0], f"at most {1.05 * BEFORE[folder]:.3f}", rmse <= 1.05 * BEFORE[folder])
        check(f"{folder}, inside", cells[1], "at least 85 %", inside >= 0.85)
        check(f"{folder}, claimed over real error", cells[2], "at most 2", claimed <= 2 * rmse)
    errors, _, _, counts = np.array([found[folder] for folder in HUSKIES]).T
    pooled = np.sqrt(np.average(errors**2, weights=counts))
    check("husky, pooled", f"{pooled:.3f} m", f"{HUSKY_TARGET} m", pooled <= HUSKY_TARGET)
    table(["log", "with white noise alone, m", "now, m", "inside", "claimed over real error"], rows)
