"""A network namespace for the running thread, and for the threads and processes that it starts. Needs root."""

import contextlib
import ctypes
import subprocess
from pathlib import Path

CLONE_NEWNET = 0x40000000


def ip(*commands):
    subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


@contextlib.contextmanager
def own_network():
    libc = ctypes.CDLL(None, use_errno=True)
    with Path("/proc/thread-self/ns/net").open() as earlier:
        assert libc.unshare(CLONE_NEWNET) == 0, ctypes.get_errno()
        try:
            ip("link set lo up")
            yield
        finally:
            assert libc.setns(earlier.fileno(), CLONE_NEWNET) == 0
