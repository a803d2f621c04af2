"""`covey merge` on public graphs cut into four robots, beside plain Levenberg-Marquardt and GTSAM's GNC."""

import json
import subprocess
import sys
import time

import numpy as np

from benchmarks.harness import COVEY, DATA, OUT, ROOT, check, table
from benchmarks.merge_cases import cut, drive, solved

GRAPHS = DATA / "pose_graphs"
OPTIMA = {"intel": 45.004, "MIT": 41.207, "manhattan": 3549.04, "parking-garage": 1.2684, "smallGrid3D": 1035.85}
SHARES = (0.0, 0.5, 0.8)
STYLES = ("scattered", "copied", "runs")  # of false links: the seeds take them in turn
MAX_RMSE, MAX_SECONDS = 0.1, 30
CAP = 30  # s, for a baseline


def merge(arguments, folder):
    """The report, and the seconds that the whole command took."""
    began = time.perf_counter()
    command = [*COVEY, "merge", *arguments, "--out", folder, "--overwrite"]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads((folder / "report.json").read_text()), time.perf_counter() - began


def measure(case):
    """The RMSE, false links kept, true links lost, seconds, and alignments called ambiguous."""
    folder = case.links.parent / "out"
    print(f"running {folder.parent.name}", file=sys.stderr)
    report, seconds = merge(case.arguments, folder)
    return (*case.score(folder), seconds, len(report["ambiguous"]))


def baseline(method, case):
    folder = case.links.parent
    np.save(folder / "optimum.npy", case.optimum)
    began, command = time.perf_counter(), [sys.executable, "-m", "benchmarks.merge_baselines", method, folder]
    try:
        subprocess.run(command, cwd=ROOT, timeout=CAP, check=True)
    except subprocess.TimeoutExpired:
        return f"stopped at {CAP} s"
    seconds, found = time.perf_counter() - began, np.load(folder / f"{method}.npz")
    kept = set(map(tuple, found["kept"].tolist())) - {edge[:2] for edge in case.true}
    return f"{case.rmse(found['poses']):.3f} m, {sum(edge[:2] in kept for edge in case.false)} false, {seconds:.0f} s"


def judge(label, runs):
    rmse, false, lost, seconds, ambiguous = np.max(runs, axis=0)
    figure = f"at worst {rmse:.3f} m, {false:.0f} false kept, {lost:.0f} true lost, {seconds:.1f} s"
    met = rmse <= MAX_RMSE and not false and seconds <= MAX_SECONDS
    check(label, f"{figure}, {ambiguous:.0f} ambiguous", f"{MAX_RMSE} m, none false, {MAX_SECONDS} s", met)


def main(seeds):
    for size in (3, 6):
        wholes = {seed: drive(OUT / "drive.g2o", seed, size, 4000, [(10, 3990)]) for seed in seeds}
        for share in (0.0, 0.8):
            label = f"merge-ring-{2 if size == 3 else 3}d-{100 * share:.0f}"
            judge(label, [measure(cut(wholes[seed], OUT / f"{label}-{seed}", seed, share)) for seed in seeds])
    if not GRAPHS.is_dir():
        print(f"skipped the public graphs: {GRAPHS} is missing")
        return

    for name, optimum in OPTIMA.items():
        found = merge([GRAPHS / f"{name}.g2o"], OUT / f"merge-{name}")[0]["metrics"]["chi_squared"]
        check(f"{name} alone", f"chi² {found:.6g}", optimum, found <= optimum * 1.0001)
    report, _ = merge(sorted((GRAPHS / "doorslam_argos_spoiled").glob("*.g2o")), OUT / "merge-doorslam")
    figure = "{links_kept} links kept, {links_rejected} rejected".format(**report["metrics"])
    check("DOOR-SLAM", figure, "one map", not report["untied"] and not report["ambiguous"])

    rows = []
    for name in ("intel", "manhattan", "parking-garage"):
        whole = solved(GRAPHS / f"{name}.g2o")
        for share in SHARES:
            label = f"merge-{name}-{100 * share:.0f}"
            cases = [cut(whole, OUT / f"{label}-{seed}", seed, share, STYLES[(seed - 1) % 3]) for seed in seeds]
            runs = [measure(case) for case in cases]
            judge(label, runs)
            rmse, false, _, seconds, _ = runs[0]
            others = [baseline(method, cases[0]) for method in ("lm", "gnc")]
            rows.append([name, f"{100 * share:.0f} %", f"{rmse:.3f} m, {false} false, {seconds:.0f} s", *others])
    table([f"seed {seeds[0]}", "false links", "covey merge", "Levenberg-Marquardt", "GNC"], rows)
