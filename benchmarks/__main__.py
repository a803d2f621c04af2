"""python -m benchmarks [PART ...] [--seeds N] [--jobs N] [--resume]"""

import argparse
import contextlib
import importlib
import io
import os
import shutil
import sys
import traceback

from benchmarks import harness

PARTS = (
    "recordings",
    "real_logs",
    "bags",
    "lasting_errors",
    "ambiguity",
    "frames",
    "diagnoses",
    "smoothing",
    "speed",
    "emulation",
    "field",
    "swarm",
    "methods",
    "delivery",
    "world",
    "mapping",
    "merge",
    "missions",
    "devices",
    "ros",
    "survey",
    "fleet",
    "radio",
    "operating",
    "restarts",
    "safety",
    "experiments",
    "physics",
    "scale",
    "limits",
    "viewer",
    "pages",
    "package",
    "bounds",
    "soak",
)


class Echo(io.StringIO):
    def write(self, text):
        print(text, end="", file=sys.__stdout__, flush=True)
        return super().write(text)


def measure(part, kept):
    """What the part prints. One that breaks counts as missed, and the rest go on."""
    with contextlib.redirect_stdout(Echo()) as echo:
        try:
            importlib.import_module(f"benchmarks.{part}").main(range(1, arguments.seeds + 1))
        except (Exception, SystemExit):
            traceback.print_exc()
            print("MISSED all that is left of it, for it broke")
        else:
            kept.write_text(echo.getvalue(), encoding="utf-8")
    return echo.getvalue()


parser = argparse.ArgumentParser(description="Print each measured figure beside its target.")
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
parser.add_argument("--seeds", type=int, default=10)
parser.add_argument("--resume", action="store_true", help="keep the parts and runs that an earlier call finished")
parser.add_argument("--jobs", type=int, default=harness.jobs, help="how many runs go at once")
arguments = parser.parse_args()
for unknown in set(arguments.parts) - set(PARTS):
    parser.error(f"there is no part '{unknown}'")

harness.jobs = arguments.jobs
os.environ["OPENBLAS_NUM_THREADS"] = "1"
if not arguments.resume:
    shutil.rmtree(harness.OUT, ignore_errors=True)
harness.OUT.mkdir(parents=True, exist_ok=True)
missed = []
for part in arguments.parts or PARTS:
    print(f"\n## {part}\n", flush=True)
    kept = harness.OUT / f"{part}.txt"
    if kept.exists():
        print(printed := kept.read_text(encoding="utf-8"), end="")
    else:
        printed = measure(part, kept)
    missed += [f"{part}: {line.removeprefix('MISSED ')}" for line in printed.splitlines() if line.startswith("MISSED")]
sys.exit("\n".join(["\n## Missed\n", *missed]) if missed else 0)
