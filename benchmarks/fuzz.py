"""A coverage-guided fuzzing run of every parser: python -m benchmarks.fuzz [TARGET ...] [--seconds N]

Each target has a process of its own, since libFuzzer never returns. A fault does not end it: the first input that
raises at each place is kept, with its traceback, in results/benchmarks/fuzz/TARGET/.
"""

import argparse
import contextlib
import math
import random
import re
import shutil
import subprocess
import sys
import traceback
import types
import warnings
import zlib
from pathlib import Path

import msgpack

from benchmarks.fuzz_targets import TARGETS, record_runs
from benchmarks.harness import OUT, ROOT, check, on_all_cores, table

SECONDS = 10
MAX_INPUT = 32 * 1024
GUIDING = (
    "covey.sensors",
    "covey.bus",
    "covey.files",
    "covey.recording",
    "covey.agents",
    "covey.scenarios",
    "covey.deploy",
    "covey.runtime",
    "covey.experiments",
)

ODD_NUMBERS = [0, -1, 1, 255, 2**31, 2**32, 2**47, 2**63, -(2**63), 0.0, 1e-320, 1e11, 1e308, math.inf, math.nan]
ODD_VALUES = [*ODD_NUMBERS, None, True, "", "r1", "r2", "\0é" * 40, b"", b"\xff" * 20, [], [[]], {}, {"": 1}]
ODD_WORDS = [*map(str, ODD_NUMBERS), ".inf", ".nan", "null", "[]", "{}", "true", '""', "9" * 400, "1e999", "²", '"\\0"']


def guide_by_our_code(atheris):
    """Kernels are left alone: numba would have to compile them afresh, and could not."""
    for name, module in list(sys.modules.items()):
        if name.startswith(GUIDING):
            own = [one for one in vars(module).values() if getattr(one, "__module__", None) == name]
            members = [member for one in own if isinstance(one, type) for member in vars(one).values()]
            for one in own + members:
                one = one.__wrapped__ if hasattr(one, "cache_info") else one
                if isinstance(one, types.FunctionType) and one.__module__ == name:
                    atheris.instrument_func(one)


def changed(value, draws, mutate):
    """With one part changed, however deep it lies, also inside bytes that are themselves packed or compressed."""
    if isinstance(value, list | dict) and value and draws.random() < 0.93:
        key = draws.choice(list(value) if isinstance(value, dict) else range(len(value)))
        if draws.random() < 0.05:
            del value[key]
        else:
            value[key] = changed(value[key], draws, mutate)
        return value
    if isinstance(value, bytes) and draws.random() < 0.95:
        with contextlib.suppress(ValueError, TypeError, OverflowError, msgpack.UnpackException):
            return msgpack.packb(changed(msgpack.unpackb(value), draws, mutate))
        with contextlib.suppress(zlib.error, TypeError):
            return zlib.compress(changed(zlib.decompress(value, -15), draws, mutate), wbits=-15)
        return mutate(value, len(value) + draws.choice([0, 0, 0, 8]) or 1)
    return draws.choice(ODD_NUMBERS if isinstance(value, int | float) and draws.random() < 0.7 else ODD_VALUES)


def with_an_odd_word(data, draws):
    if not (words := list(re.finditer(rb"(?<![\w.])[-\w.]+", data[1:]))):
        return data
    word = draws.choice(words)
    return data[: 1 + word.start()] + draws.choice(ODD_WORDS).encode() + data[1 + word.end() :]


def fuzz_here(name, seconds, seed):
    import atheris

    folder = OUT / "fuzz" / name
    shutil.rmtree(folder, ignore_errors=True)
    for part in ("corpus", "files"):
        (folder / part).mkdir(parents=True)
    target = TARGETS[name](folder / "files")
    warnings.simplefilter("error", RuntimeWarning)
    for number, data in enumerate(target.seeds):
        (folder / "corpus" / str(number)).write_bytes(data)
    guide_by_our_code(atheris)

    def attempt(data):
        try:
            target.run(data)
        except Exception as error:
            cause = error
            while cause.__cause__:
                cause = cause.__cause__
            ours = [
                frame for frame in traceback.extract_tb(cause.__traceback__) if frame.filename.startswith(str(ROOT))
            ]
            place = f"fault-{type(cause).__name__}-{Path(ours[-1].filename).stem}-{ours[-1].lineno}"
            if not (folder / place).exists():
                (folder / place).write_bytes(data)
                (folder / f"{place}.txt").write_text(traceback.format_exc(), errors="replace")

    def mutator(data, most, seed):
        draws = random.Random(seed)
        if target.packed and draws.random() < 0.8 and isinstance(packed := changed(data, draws, atheris.Mutate), bytes):
            return packed[:most]
        return with_an_odd_word(data, draws)[:most] if draws.random() < 0.4 else atheris.Mutate(data, most)

    limits = [f"-max_total_time={seconds}", f"-max_len={MAX_INPUT}", "-len_control=100", "-timeout=120"]
    options = [f"-seed={seed}", "-print_final_stats=1", f"-artifact_prefix={folder}/fault-"]
    atheris.Setup([sys.argv[0], str(folder / "corpus"), *limits, *options], attempt, custom_mutator=mutator)
    atheris.Fuzz()


def fuzz(name, seconds, seed):
    """The number of inputs tried, and the faults found. A hang or a crash of the process is one too."""
    command = [sys.executable, "-m", "benchmarks.fuzz", name, "--here", f"--seconds={seconds}", f"--seed={seed}"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", cwd=ROOT)
    tried = re.search(r"number_of_executed_units: (\d+)", done.stderr)
    if done.returncode or not tried:
        (OUT / "fuzz" / name).mkdir(exist_ok=True)
        (OUT / "fuzz" / name / "fault-of-the-process.txt").write_text(done.stderr)
    return int(tried[1]) if tried else 0, sorted(path.stem for path in (OUT / "fuzz" / name).glob("fault-*.txt"))


def report(names=TARGETS, seconds=SECONDS, seed=1):
    record_runs()
    found = on_all_cores(fuzz, [(name, seconds, seed) for name in names])
    rows = [[name, f"{tried:,}", ", ".join(faults) or "none"] for (name, *_), (tried, faults) in found.items()]
    table(["parser", f"inputs in {seconds} s", "faults"], rows)
    faults = sum(len(faults) for _, faults in found.values())
    check("faults found by fuzzing", str(faults), "0", not faults)
    return faults


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Fuzz covey's parsers.")
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"any of {', '.join(TARGETS)}; all by default")
    parser.add_argument("--seconds", type=int, default=SECONDS, help="for each target")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    for unknown in set(arguments.targets) - set(TARGETS):
        parser.error(f"there is no target '{unknown}'")
    if arguments.here:
        fuzz_here(*arguments.targets, arguments.seconds, arguments.seed)
    sys.exit(bool(report(arguments.targets or TARGETS, arguments.seconds, arguments.seed)))
