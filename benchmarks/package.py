"""covey installed as users install it, each way into a clean environment outside the checkout."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import ROOT, check

CLEAN = {key: value for key, value in os.environ.items() if key not in ("PYTHONPATH", "VIRTUAL_ENV")}


def run(*words, **options):
    return subprocess.run(words, **{"env": CLEAN, "capture_output": True, "text": True} | options)


def installed(folder, *wanted):
    run(sys.executable, "-m", "venv", folder, check=True)
    done = run(folder / "bin" / "pip", "install", "--quiet", *wanted)
    if done.returncode:
        sys.exit(done.stderr)
    return folder


def top_level_names(venv):
    (record,) = venv.glob("lib/*/site-packages/covey-*.dist-info/RECORD")
    return {re.split("[/-]", line)[0] for line in record.read_text().splitlines()} - {".."}


def demo(venv, home, command=()):
    home.mkdir()
    home.chmod(0o777)
    done = run(*command, venv / "bin" / "covey", "run", "demo", cwd=home, env=CLEAN | {"HOME": str(home)})
    return done.returncode, (done.stdout or done.stderr).partition("\n")[0]


def read_only(venv):
    """A command's start, under which it cannot write to `venv`. Root can write anywhere but to a read-only mount."""
    if os.geteuid():
        run("chmod", "-R", "a-w", venv, check=True)
        return ()
    return "unshare", "--mount", "sh", "-c", 'mount -o bind,ro "$0" "$0" && exec "$@"', venv


def seconds(*words):
    def once():
        began = time.perf_counter()
        run(*words, check=True)
        return time.perf_counter() - began

    return statistics.median(once() for _ in range(7))


def main(_):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        run(sys.executable, "-m", "build", "--outdir", folder, ROOT, check=True)
        sources = {
            "wheel": next(folder.glob("*.whl")),
            "sdist": next(folder.glob("*.tar.gz")),
            "git": f"git+file://{ROOT}",
        }
        for way, source in sources.items():
            venv = installed(folder / way, source)
            names = top_level_names(venv)
            check(f"{way}: top-level names", ", ".join(sorted(names)), "covey", names == {"covey"})
            status, verdict = demo(venv, folder / f"{way}-home", read_only(venv) if way == "wheel" else ())
            check(f"{way}{', read-only' * (way == 'wheel')}: covey run demo", verdict, "passed", status == 0)
        took, bare = seconds(venv / "bin" / "covey", "--help"), seconds(venv / "bin" / "python", "-c", "")
        check("covey --help", f"{took:.2f} s; Python alone takes {bare:.2f} s", "0.5 s", took <= 0.5)
