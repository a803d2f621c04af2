"""The tests, with each dependency at the lowest version that pyproject.toml allows."""

import re
import sys
import tempfile
import tomllib
from pathlib import Path

from benchmarks.harness import ROOT, check
from benchmarks.package import CLEAN, installed, run


def lower_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    ours = [*project["dependencies"], *(one for name in extras.keys() - {"all", "test", "dev"} for one in extras[name])]
    return [re.sub(r">=([\d.]+).*", r"==\1", requirement) for requirement in ours]


def main(_):
    with tempfile.TemporaryDirectory() as scratch:
        venv = installed(Path(scratch), "--editable", f"{ROOT}[test]", *lower_bounds())
        apart = CLEAN | {"NUMBA_CACHE_DIR": scratch}  # or the two numbas would overwrite each other's kernels
        done = run(
            venv / "bin" / "pytest", "-q", "--tb=short", "--numprocesses=3", "--dist=loadfile", cwd=ROOT, env=apart
        )
        print(done.stdout if done.returncode else "", end="", file=sys.stderr)
        check("the tests at the lower bounds", done.stdout.splitlines()[-1], "all pass", done.returncode == 0)
