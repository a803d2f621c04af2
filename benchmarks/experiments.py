"""What a second worker gains a sweep, and how soon a hunt finds the one anchor that matters."""

import csv
import re
import subprocess
import sys
import time

from benchmarks.harness import COVEY, OUT, ROOT, check
from benchmarks.simulated import spread
from covey.scenarios.loading.scenario import load_scenario

SIZES = (40, 160)  # runs; starting the workers weighs on the short sweep


def covey(*arguments, out):
    """Returns the seconds that the whole command took."""
    began = time.monotonic()
    command = [*COVEY, *map(str, arguments), "--out", str(OUT / out), "--overwrite"]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode not in (0, 1):
        sys.exit(done.stderr)
    return time.monotonic() - began


def sweeps():
    covey("sweep", "demo", "--seeds", 1, "--set", "duration=1", out="sweep-warm")
    for runs in SIZES:
        sweep = ("sweep", "demo", "--seeds", f"1..{runs}", "--set", "duration=60")
        one, two = (covey(*sweep, "--jobs", jobs, out=f"sweep-{jobs}") for jobs in (1, 2))
        figure = f"{one / two:.2f} times as fast ({one:.0f} s and {two:.0f} s, the whole command)"
        check(f"a sweep of {runs} runs on two workers", figure, 1.7, one / two >= 1.7)
    tables = {(OUT / f"sweep-{jobs}" / "results.csv").read_text() for jobs in (1, 2)}
    check("its results.csv", "the same" if len(tables) == 1 else "differs", "the same", len(tables) == 1)


def hunts(seeds):
    shed = OUT / "shed.yaml"
    shed.write_text(re.search("```yaml\n(.*?)```", (ROOT / "docs" / "experiments.md").read_text(), re.DOTALL)[1])
    tries, found = [], 0
    for seed in seeds:
        covey("hunt", shed, "--seed", seed, out="hunt")
        with (OUT / "hunt" / "tries.csv").open() as file:
            tries.append(sum(row["stage"] == "try" for row in csv.DictReader(file)))
        minimal = OUT / "hunt" / "minimal.yaml"
        found += minimal.exists() and list(map(str, load_scenario(str(minimal)).faults)) == ["kill a3"]
    check("hunts that shrink to the dead anchor", found, len(seeds), found == len(seeds))
    check("their tries", spread(tries, 1), "200 at the most", max(tries) <= 200)


def main(seeds):
    sweeps()
    hunts(seeds)
