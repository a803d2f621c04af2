"""What the report costs beside its run, and what the live page costs the nodes beside a run without it."""

import contextlib
import json
import shutil
import subprocess
import sys
import time

import msgpack
import psutil

from benchmarks.harness import OUT, check, command, finished_report, result, table
from tests.support import wait_until
from tests.viewer.browsing import browsing, health, served

DAY = 86_400
THOUSAND = (
    *("duration=10", "faults=[]", "expect={}", "filter.particles=100", "radio.reach=15", "network.reach=15"),
    "agents={count: 1000, area: [[-130, -130, 1], [130, 130, 9]], start_known_to: {position: 1}}",
)
WATCHED = 20.0  # s

# In a new process, so that matplotlib's import counts.
TIMED_REPORT = """
import pathlib, sys, time
from covey.viewer.result import open_result
began = time.process_time()
from covey.viewer.report.of_run import write_report
write_report(open_result(pathlib.Path(sys.argv[1])))
print(time.process_time() - began)
"""


def stretched(source, folder):
    """A day's result, made of a short one over and over. Its history has as many entries as a day's would."""
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(source, folder, ignore=shutil.ignore_patterns("*.tum"))
    report = finished_report(source)
    shifts = range(0, DAY, round(report["duration"]))
    for path in (*folder.glob("poses/*.csv"), *folder.glob("truth/r*.csv")):
        header, *lines = path.read_text().splitlines()
        rows = [(float(t), rest) for t, rest in (line.split(",", 1) for line in lines) if float(t)]
        with path.open("w") as file:
            file.write(f"{header}\n")
            file.writelines(f"{t + shift:.6f},{rest}\n" for shift in shifts for t, rest in rows)
    with (source / "history.msgpack").open("rb") as old, (folder / "history.msgpack").open("wb") as new:
        first, *entries = msgpack.Unpacker(old)
        new.write(msgpack.packb(first))
        for life in range(rounds := 2000 // shifts.step):
            for entry in entries:
                t = (life + entry["t"] / shifts.step) * DAY / rounds
                new.write(msgpack.packb(entry | {"t": t, "life": 10 * life + entry["life"]}))
    (folder / "report.json").write_text(json.dumps(report | {"duration": DAY}))


def reports():
    cases = {"demo": "6 agents, 30 s", "warehouse": "20 agents, 120 s, 40 landmarks"}
    for name in cases:
        result(f"report-{name}", "sim", name)
    result("report-thousand", "sim", "demo", *THOUSAND)
    stretched(OUT / "report-demo", OUT / "report-day")
    rows, seconds = [], {}
    for name, what in (cases | {"thousand": "1,000 agents, 10 s", "day": "6 agents, a day (demo, repeated)"}).items():
        folder = OUT / f"report-{name}"
        seconds[name] = float(subprocess.check_output([sys.executable, "-c", TIMED_REPORT, folder]))
        rows_size = sum(path.stat().st_size for path in folder.glob("*/r*.csv"))
        size = (folder / "report.html").stat().st_size
        rows.append([what, f"{rows_size / 1e6:.1f} MB", f"{seconds[name]:.2f} s", f"{size / 1e3:.0f} kB"])
    shutil.rmtree(OUT / "report-day")
    table(["result", "poses and truth", "CPU for the report", "report.html"], rows)
    check("the report of a small run", f"{seconds['demo']:.2f} s", "about a second", seconds["demo"] < 1.3)
    check("the dearest report", f"{max(seconds.values()):.2f} s", "5 s", max(seconds.values()) < 5)


def cores(groups):
    """That each group of processes uses, over WATCHED seconds."""

    def spent():
        return [sum(sum(process.cpu_times()[:2]) for process in group) for group in groups]

    before = spent()
    time.sleep(WATCHED)
    return [(after - earlier) / WATCHED for earlier, after in zip(before, spent(), strict=True)]


def emulation(page):
    """Cores for the nodes, the launcher and the page's process; and the share of late steps."""
    folder, log = OUT / f"page-{page}", OUT / f"page-{page}.log"
    line = command("run", "warehouse", folder, "duration=600")
    with contextlib.ExitStack() as stack:
        if page == "none":
            process = stack.enter_context(subprocess.Popen(line, stdout=(file := log.open("w")), stderr=file))
            stack.callback(process.kill)
        else:
            process, address = stack.enter_context(served(log, *line[3:], "--view"))
        wait_until(lambda: "agents tracking" in log.read_text())
        launcher = psutil.Process(process.pid)
        nodes = [child for child in launcher.children() if child.name().startswith(("covey r", "covey a"))]
        servers = [child for child in launcher.children() if not child.name().startswith("covey ")]
        if page != "none":
            browser = stack.enter_context(browsing(shutil.which("chromium"), address))
            wait_until(lambda: health(browser)["r1"].get("hears"))
        if page == "stopped":
            servers[0].suspend()
        used = cores([nodes, [launcher], servers])
        process.terminate()
        process.wait()
    return used, json.loads((folder / "report.json").read_text())["metrics"]["late_steps"]


def main(seeds):
    reports()
    runs = {page: emulation(page) for page in ("none", "open", "stopped")}
    table(
        ["page, on warehouse (24 nodes)", "cores: nodes", "launcher", "page's process", "late steps"],
        [[page, *(f"{part:.3f}" for part in used), f"{100 * late:.2f} %"] for page, (used, late) in runs.items()],
    )
    late = max(late for _, late in runs.values())
    check("late steps, with the page open or its process stopped", f"{100 * late:.2f} %", "under 1 %", late < 0.01)
