"""Real recordings, online, with the first 30 s left out and the default settings."""

from benchmarks.harness import DATA, check, on_all_cores, result, table

TARGETS = {"logs/plaza1": 0.35, "logs/labyrinth": 0.07, "logs/tiers": 0.13, "MRCLAM_Dataset6": 0.20}
METHODS = ("dpf", "ekf", "published", "range_only", "dead_reckoning")


def metrics(folder, method):
    label = f"{folder.rpartition('/')[2]}-{method}"
    return result(label, "replay", DATA / folder, "score.from=30", f"filter.method={method}")["metrics"]


def main(seeds):
    if not DATA.is_dir():
        check("real recordings", "not measured; set COVEY_DATA", "see docs/benchmarks.md", False)
        return
    found = on_all_cores(metrics, [(folder, method) for folder in TARGETS for method in METHODS])
    cells = {job: f"{m['position_rmse']:.3f} m ({100 * m['inside_95']:.0f} %)" for job, m in found.items()}
    table(["recording", *METHODS], [[folder, *(cells[folder, method] for method in METHODS)] for folder in TARGETS])
    for folder, target in TARGETS.items():
        ours = found[folder, "dpf"]
        met = ours["position_rmse"] <= target and ours["inside_95"] >= 0.8
        check(folder, cells[folder, "dpf"], f"{target} m, at least 80 % inside", met)
