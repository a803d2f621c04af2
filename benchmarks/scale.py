"""Cost against the size of the swarm, at constant density, in `covey sim` and in `covey run`."""

import contextlib
import io
import json
import math
import resource
import subprocess
import sys
import time

import numpy as np
import psutil

from benchmarks.harness import COVEY, OUT, ROOT, check, command, finished_report, table

SCENARIO = ROOT / "benchmarks" / "scale.yaml"
AREA_PER_AGENT, ANCHOR_SPACING, RATE = 100, 25, 5  # m², m, Hz
MAX_RATIO = 1.5
SETTLING = 4  # s
FAR_BUS, WORLD, FROM_START = "network.reach=null", "world={}", "score.from=0"


def field(agents):
    """The overrides that make a square field for this many."""
    side = math.sqrt(agents * AREA_PER_AGENT)
    rows = max(round(side / ANCHOR_SPACING), 2)
    anchors = {
        f"a{i * rows + j + 1}": [round((i + 0.5) * side / rows, 1), round((j + 0.5) * side / rows, 1), (i + j) % 2 * 8]
        for i, j in np.ndindex(rows, rows)
    }
    return f"agents.count={agents}", f"agents.area={[[0, 0, 1], [side, side, 7]]}", f"anchors={json.dumps(anchors)}"


def per_step(report, counter):
    agents = [node for node in report["nodes"].values() if node["role"] == "agent"]
    return sum(node["counters"].get(counter, 0) for node in agents) / sum(node["steps"] for node in agents)


def sim_in_this_process(agents, *overrides):
    """Prints what the whole command costs beyond that of a tiny run, with the modules and kernels loaded."""
    from covey.cli import main as covey

    def sim(count, *more):
        line = command("sim", SCENARIO, OUT / "scale-sim", *field(count), *overrides, *more, record=True)
        sys.argv[1:] = line[len(COVEY) :]
        with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SystemExit):
            covey()
        return time.process_time(), 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    import scipy.spatial  # noqa: F401, for only a large swarm loads it

    loaded, tiny, whole = sim(2, "duration=1", FROM_START), sim(2, "duration=1", FROM_START), sim(int(agents))
    print(json.dumps([whole[0] - tiny[0] - (tiny[0] - loaded[0]), whole[1] - tiny[1], whole[1]]))


def sim_cost(agents, *overrides):
    """Seconds per agent and step, bytes per agent, and the other cells of a row."""
    line = [sys.executable, "-m", "benchmarks.scale", str(agents), *overrides]
    print(f"running {agents} agents", *overrides, file=sys.stderr)
    done = subprocess.run(line, capture_output=True, text=True, cwd=ROOT)
    if done.returncode or not (report := finished_report(OUT / "scale-sim")):
        sys.exit(done.stderr)
    seconds, memory, peak = json.loads(done.stdout)
    cost = np.array([seconds / (agents * report["duration"] * RATE), memory / agents])
    cells = [f"{agents:,}", f"{len(report['nodes']) - agents}", f"{per_step(report, 'messages_taken'):.1f}"]
    cells += [f"{1e3 * cost[0]:.2f}", f"{cost[1] / 1e6:.2f}", f"{peak / 1e9:.2f}"]
    return cost, [*cells, f"{RATE * per_step(report, 'bytes_published'):,.0f}", f"{_error(report):.2f}"]


def sims():
    rows, ratios = [], {}
    for case, sizes, overrides in (
        ("as it is", (100, 300, 1000), ()),
        ("no `network.reach`", (100, 1000), (FAR_BUS, "duration=6")),
        ("a world model", (25, 100), (WORLD, "duration=6")),
        ("a world model, no `network.reach`", (25, 100), (WORLD, FAR_BUS, "duration=6")),
    ):
        costs = {}
        for agents in sizes:
            costs[agents], cells = sim_cost(agents, *overrides)
            rows.append([case, *cells])
        if 1000 in sizes:  # the small one again, for a machine's speed drifts
            ratios[case] = 2 * costs[1000] / (costs[100] + sim_cost(100, *overrides)[0])
    headings = "messages taken per step", "ms per agent and step", "MB per agent", "GB in all", "B/s sent", "RMSE, m"
    table(["case", "agents", "anchors", *headings], rows)
    for case, both in ratios.items():
        for what, ratio in zip(("time per agent and step", "memory per agent"), both, strict=True):
            figure = f"{ratio:.2f} times"
            check(f"{what}, 1,000 agents against 100 ({case})", figure, f"{MAX_RATIO} times", ratio <= MAX_RATIO)


def run_cost(agents, seconds):
    """The report, the busy cores once it has settled, and the memory (PSS). It is stopped when these are known."""
    folder = OUT / f"scale-run-{agents}"
    line = command("run", SCENARIO, folder, *field(agents), "duration=600", record=True)
    with psutil.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as launcher:
        try:
            if not any("node processes" in said for said in launcher.stderr):
                sys.exit(f"covey run did not start; see {folder}")
            family = [launcher, *launcher.children()]

            def spent():
                return np.array([sum(sum(process.cpu_times()[:2]) for process in family), time.monotonic()])

            time.sleep(SETTLING)
            first = spent()
            time.sleep(seconds - SETTLING)
            busy, wall = spent() - first
            memory = sum(process.memory_full_info().pss for process in family)
        finally:
            launcher.terminate()
        errors = launcher.communicate()[1]
    report = json.loads((folder / "report.json").read_text())
    if report["outcome"] != "interrupted":
        sys.exit(errors)
    return report, busy / wall, memory


def runs():
    rows = []
    for agents, seconds in ((25, 12), (50, 12), (100, 32)):
        report, cores, memory = run_cost(agents, seconds)
        late, heard = report["metrics"]["late_steps"], per_step(report, "messages_taken")
        cells = [f"{heard:.1f}", f"{1e3 * cores / agents / RATE:.1f}", f"{cores:.2f}", f"{100 * late:.2f} %"]
        rows.append([str(agents), str(len(report["nodes"])), *cells, f"{memory / 1e9:.2f}", f"{_error(report):.2f}"])
    headings = "messages taken per step", "ms per agent and step", "busy cores", "late steps", "GB in all", "RMSE, m"
    table(["agents", "node processes", *headings], rows)
    check("late steps with 100 agents", f"{100 * late:.2f} %", "under 5 %", late < 0.05)
    check("memory (PSS) with 100 agents", f"{memory / 1e9:.2f} GB", "under 4 GB", memory < 4e9)
    check("the world keeps up", "; ".join(report["notes"]) or "yes", "no note", not report["notes"])


def _error(report):
    return report["metrics"]["position_rmse"]


def main(seeds):
    sims()
    runs()


if __name__ == "__main__":
    sim_in_this_process(*sys.argv[1:])
