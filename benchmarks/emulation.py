"""`covey run` at full size: real time, memory, start-up, a bad network, and what is left after SIGKILL."""

import contextlib
import subprocess
import time

import numpy as np
import psutil

from benchmarks.harness import OUT, check, command, finished_report, result
from covey.experiments.evaluation.scoring.poses import compare, read_poses, read_truth
from tests.support import alive

LENGTH = "duration=100"
HALF = ", ".join([*(f"r{number}" for number in range(1, 13)), "a1", "a2"])
BAD_NETWORK = "network={loss: 0.3, latency: 100 ms, duplicate: 0.1}"
PARTITION = f"{{at: 55, for: 30, partition: [[{HALF}]]}}"


def watched_run(folder, *overrides):
    """The launcher once its nodes are stepping, with the seconds that took."""
    began = time.monotonic()
    line = command("run", "dlr_swarm", folder, *overrides, record=True)
    launcher = psutil.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    logs = [folder / "logs" / f"r{number}.log" for number in range(1, 26)]
    while not all(log.exists() and '"status"' in log.read_text() for log in logs):
        assert launcher.poll() is None, "the run ended early"
        time.sleep(0.05)
    return launcher, time.monotonic() - began


def main(seeds):
    result("warm", "run", "dlr_swarm", "duration=1", reuse=False)
    folder = OUT / f"run-clean-{time.time_ns()}"
    launcher, start_up = watched_run(folder, LENGTH)
    family, memory, cores = [launcher, *launcher.children()], [], []
    psutil.cpu_percent()
    while launcher.poll() is None:
        with contextlib.suppress(psutil.Error):
            memory.append(sum(process.memory_full_info().pss for process in family))
        with contextlib.suppress(psutil.TimeoutExpired):
            launcher.wait(10)
        cores.append(psutil.cpu_percent() * psutil.cpu_count() / 100)
    clean = finished_report(folder)["metrics"]
    print(f"{len(family) - 2} nodes, the world and the launcher keep {np.median(cores):.2f} cores busy")
    check("late steps", f"{100 * clean['late_steps']:.2f} %", "under 1 %", clean["late_steps"] < 0.01)
    check("memory (PSS)", f"{max(memory) / 1e9:.2f} GB", "under 2 GB", max(memory) < 2e9)
    check("from the command to every agent's first pose", f"{start_up:.1f} s", "10 s", start_up < 10)

    bad = result("run-bad", "run", "dlr_swarm", LENGTH, BAD_NETWORK, f"faults=[{PARTITION}]", reuse=False)["metrics"]
    ratio = bad["position_rmse"] / clean["position_rmse"]
    figure = f"{bad['position_rmse']:.3f} m against {clean['position_rmse']:.3f} m, {ratio:.2f} times"
    check("RMSE on a bad network, against a clean one", figure, "1.5 times", ratio <= 1.5)

    # Its errors are centimetres, so samples that are stamped a few hundredths of a second late show here.
    precise = result("run-precise", "run", "warehouse", "duration=60", "faults=[]", "expect={}", reuse=False)
    inside = precise["metrics"]["inside_95"]
    check("warehouse, inside the ellipsoid", f"{100 * inside:.1f} %", "90 to 99 %, as in sim", 0.9 <= inside <= 0.99)

    folder = OUT / f"run-killed-{time.time_ns()}"
    launcher, _ = watched_run(folder, BAD_NETWORK, "faults=[{at: 5, for: 5, kill: r4}]")
    poses = folder / "poses" / "r4.csv"
    while not (poses.exists() and read_poses(poses)[0][-1, 0] > 35):
        time.sleep(1)
    children, began = launcher.children(), time.monotonic()
    launcher.kill()
    while any(map(alive, children)) and time.monotonic() < began + 60:
        time.sleep(0.01)
    took = time.monotonic() - began
    check("every process gone after SIGKILL of the launcher", f"{took:.2f} s", "5 s", took < 5)
    error = compare(read_poses(poses, since=30)[0], read_truth(folder / "truth" / "r4.csv"), planar=False).error
    rmse = np.sqrt((error**2).sum(axis=1).mean())
    check(
        "a killed agent's RMSE from 20 s after its restart", f"{rmse:.2f} m", "under the ranges' 4 m of noise", rmse < 4
    )
