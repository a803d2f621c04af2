"""python -m benchmarks [PART ...] [--seeds N] [--jobs N] [--resume]"""

import argparse
import importlib
import os
import shutil
import sys

from benchmarks import harness

PARTS = (
    "recordings",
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
    "survey",
    "fleet",
    "experiments",
    "physics",
    "scale",
    "limits",
)

parser = argparse.ArgumentParser(description="Print each measured figure beside its target.")
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
parser.add_argument("--seeds", type=int, default=10)
parser.add_argument("--resume", action="store_true", help="keep the runs that an earlier call finished")
parser.add_argument("--jobs", type=int, default=harness.jobs, help="how many runs go at once")
arguments = parser.parse_args()
for unknown in set(arguments.parts) - set(PARTS):
    parser.error(f"there is no part '{unknown}'")

harness.jobs = arguments.jobs
os.environ["OPENBLAS_NUM_THREADS"] = "1"
if not arguments.resume:
    shutil.rmtree(harness.OUT, ignore_errors=True)
harness.OUT.mkdir(parents=True, exist_ok=True)
for part in arguments.parts or PARTS:
    print(f"\n## {part}\n")
    importlib.import_module(f"benchmarks.{part}").main(range(1, arguments.seeds + 1))
    sys.stdout.flush()
sys.exit(f"\nmissed: {'; '.join(harness.missed)}" if harness.missed else 0)
