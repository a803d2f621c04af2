"""The command line. Heavy modules are imported by the command that needs them, so that --help answers at once."""

import os


def main() -> None:
    # One thread for mathematics: the nodes are the parallelism, and a process with threads cannot safely fork.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
        os.environ[variable] = "1"
    from covey.cli.app import app
    from covey.cli.terminal import exits, streams

    streams.protect_streams()
    try:
        app(prog_name="covey")
    except SystemExit as ending:
        failure = streams.output_failure()
        if failure is None or failure.errno in streams.READER_HAS_GONE:
            raise
        exits.complain(f"standard output: {failure.strerror}")
        raise SystemExit(ending.code or exits.BROKE) from None
