"""Says why a first run takes long."""

import contextlib
import signal
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def compiling_notice(after: int = 8) -> Iterator[None]:
    """Print a notice if the block lasts over `after` seconds. It uses an alarm, for a thread could not fork safely."""
    notice = "compiling the kernels that no run has needed yet; this takes up to a minute, and they are kept"
    signal.signal(signal.SIGALRM, lambda *_: print(notice, file=sys.stderr))
    signal.alarm(after)
    try:
        yield
    finally:
        signal.alarm(0)
