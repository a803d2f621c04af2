"""Swarms with no anchors: how soon they find one frame, and how near the central filter's accuracy they come."""

import copy
import shutil
import time

import numpy as np

import covey
from benchmarks.frames_bound import bound
from benchmarks.frames_cases import EIGHT, FOURTEEN, HUNDRED, watched
from benchmarks.harness import DATA, OUT, check, on_all_cores, result, table
from covey.api.arguments import overrides_of
from covey.runtime.life import Life
from covey.scenarios.loading.scenario import scenario_from

SWARMS = {"8 rovers": EIGHT, "14 rovers, 20 m reach": FOURTEEN}
FAULTS = {  # each is over by 60 s, and is scored from 20 s later
    "none": [],
    "30 % loss throughout": [{"at": 0, "network": {"loss": 0.3}}],
    "a 30 s partition": [{"at": 30, "for": 30, "partition": [["r1", "r2", "r3", "r4"]]}],
    "the first robot killed": [{"at": 60, "kill": "r1"}],
    "a robot restarted": [{"at": 55, "for": 5, "kill": "ANY"}],
}
MIRRORED = 1.0  # m of shape_rmse, which only a wrong solution gives
RECORDINGS = {"tiers": (40, 0.45, 0.06), "upf_4": (80, 0.4, None)}


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def clean(name, seed):
    run, _, inside = watched(SWARMS[name], {"seed": seed})
    metrics = run.metrics
    best = bound(scenario_from(copy.deepcopy(SWARMS[name]), overrides_of({"seed": seed})))
    found = metrics.get("time_to_common_frame", np.inf)
    return found, metrics["relative_rmse"], metrics["shape_rmse"], *best, inside.mean()


def faulty(name, seed):
    faults = [one | {"kill": f"r{1 + seed % 8}"} if one.get("kill") == "ANY" else one for one in FAULTS[name]]
    metrics = covey.simulate(EIGHT, {"seed": seed, "faults": faults, "score.from": 80}).metrics
    return metrics["relative_rmse"], metrics["shape_rmse"], metrics["frames"]


def lava_tube(seed):
    metrics = covey.simulate("lava_tube", {"seed": seed}).metrics
    return metrics["formation_max"], metrics["collisions"], metrics["least_gap"]


def withheld(name):
    """Replay a recording without its anchors and its starts."""
    folder = OUT / f"frames_{name}"
    folder.mkdir(parents=True, exist_ok=True)
    for file in ("cmd_vel.csv", "truth.csv", "covey.yaml"):
        shutil.copyfile(DATA / "logs" / name / file, folder / file)
    lines = (DATA / "logs" / name / "ranges.csv").read_text().splitlines(keepends=True)
    (folder / "ranges.csv").write_text("".join(line for line in lines if ",a0," not in line))
    return covey.replay(folder, {"score.from": RECORDINGS[name][0]}).metrics


def timed(settings):
    """Return the hundred rovers' metrics, and the CPU time of an agent's step with all its inputs."""
    spent, take = [], Life.take

    def timed_take(life, now, events):
        began, actions = time.process_time(), take(life, now, events)
        spent.extend([] if life.birth.node.is_anchor else [time.process_time() - began])
        return actions

    covey.simulate(HUNDRED, settings | {"duration": 8, "agents.count": 6, "agents.area": [[0, 0, 0], [15, 15, 0]]})
    Life.take = timed_take
    try:
        return covey.simulate(HUNDRED, settings | {"duration": 60}).metrics, np.mean(spent)
    finally:
        Life.take = take


def against_the_bound(seeds):
    runs, rows = on_all_cores(clean, [(name, seed) for name in SWARMS for seed in seeds]), []
    for name in SWARMS:
        found, *errors, inside = np.array([runs[name, seed] for seed in seeds]).T
        relative, shape, best_relative, best_shape = map(rms, errors)
        check(f"{name}, one frame", f"{found.max():.1f} s at the latest", "20 s", found.max() <= 20)
        check(f"{name}, relative_rmse", f"{relative / best_relative:.2f} ×", "1.5 ×", relative <= 1.5 * best_relative)
        check(f"{name}, shape_rmse", f"{shape / best_shape:.2f} ×", "2 ×", shape <= 2 * best_shape)
        check(f"{name}, mirror images", (errors[1] > MIRRORED).sum(), "none", errors[1].max() <= MIRRORED)
        check(f"{name}, neighbours inside", f"{inside.mean():.1%}", "88 to 99 %", 0.88 <= inside.mean() <= 0.99)
        worst = f"{(errors[0] / errors[2]).max():.2f} ×, {(errors[1] / errors[3]).max():.2f} ×"
        rows.append([name, f"{relative:.3f} ({best_relative:.3f})", f"{shape:.3f} ({best_shape:.3f})", worst])
    table(["swarm", "`relative_rmse` (the bound)", "`shape_rmse` (the bound)", "the worst seed"], rows)


def under_faults(seeds):
    runs = on_all_cores(faulty, [(name, seed) for name in FAULTS for seed in seeds])
    usual = np.array([rms(column) for column in np.array([runs["none", seed] for seed in seeds]).T[:2]])
    for name in list(FAULTS)[1:]:
        *errors, frames = np.array([runs[name, seed] for seed in seeds]).T
        relative, shape = ratios = [rms(column) for column in errors] / usual
        figure = f"relative {relative:.2f} ×, shape {shape:.2f} ×, {frames.max():.0f} frame at the most"
        check(name, figure, "1.5 × the clean run", ratios.max() <= 1.5 and frames.max() == 1)


def on_recordings():
    for name, (_, relative, shape) in RECORDINGS.items():
        metrics = withheld(name)
        for metric, target in (("relative_rmse", relative), ("shape_rmse", shape)):
            if target:
                check(f"{name}, {metric}", f"{metrics[metric]:.3f} m", f"{target} m", metrics[metric] <= target)


def in_formation(seeds):
    in_sim = np.array(list(on_all_cores(lava_tube, [(seed,) for seed in seeds]).values()))
    emulated = result("lava_tube_run", "run", "lava_tube")["metrics"]
    in_run = np.array([[emulated[name] for name in ("formation_max", "collisions", "least_gap")]])
    for command, (misses, collisions, gaps) in (("sim", in_sim.T), ("run", in_run.T)):
        figure = f"{misses.max():.2f} m at worst, {collisions.sum():.0f} collisions, a least gap of {gaps.min():.2f} m"
        check(f"lava_tube in {command}", figure, "0.3 m, and none", misses.max() <= 0.3 and not collisions.any())


def at_scale():
    anchors = {f"a{x}{y}": [10 + 20 * x, 10 + 20 * y, 2] for x in range(5) for y in range(5)}
    (metrics, cost), (_, anchored) = timed({}), timed({"anchors": anchors})
    found, sent = metrics.get("time_to_common_frame", np.inf), metrics["bytes_per_second_most"]
    check("100 rovers, one frame", f"{found:.1f} s", "60 s", found <= 60)
    check("100 rovers, the most that one sends", f"{sent:.0f} B/s", "2,500 B/s", sent <= 2500)
    check(
        "100 rovers, a step",
        f"{1e3 * cost:.2f} ms, {cost / anchored:.2f} × one with anchors",
        "2 ×",
        cost <= 2 * anchored,
    )
    print(f"100 rovers: shape_rmse {metrics['shape_rmse']:.2f} m, relative_rmse {metrics['relative_rmse']:.2f} m")


def main(seeds):
    against_the_bound(seeds)
    under_faults(seeds)
    on_recordings()
    in_formation(seeds)
    at_scale()
