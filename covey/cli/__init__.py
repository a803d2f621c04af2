"""The command line. Heavy modules are imported by the command that needs them, so that --help answers at once."""

import io
import os
import sys


def main() -> None:
    # One thread for mathematics: the nodes are the parallelism, and a process with threads cannot safely fork.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
        os.environ[variable] = "1"
    if isinstance(sys.stdout, io.TextIOWrapper):  # an ASCII locale has no ±
        sys.stdout.reconfigure(errors="backslashreplace")
    from covey.cli.app import app

    app(prog_name="covey")
