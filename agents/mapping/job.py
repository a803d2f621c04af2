"""The merging as a function from bytes to bytes, and the program that a real-time shell runs it in."""

import ctypes
import os
import signal
import sys
from functools import lru_cache

import msgpack
import numpy as np

from covey.agents.mapping.formats import pack_groups, unpack_submap

_PR_SET_PDEATHSIG = 1


@lru_cache(maxsize=4)  # on virtual time, the nodes mostly ask the same
def run_job(job: bytes) -> bytes:
    """Empty if the graph cannot be solved."""
    from covey.fusion.mapping.merging import merge

    planar, tracks = msgpack.unpackb(job)
    try:
        with np.errstate(all="ignore"):
            groups = merge({(name, life): list(map(unpack_submap, bodies)) for name, life, bodies in tracks}, planar)
    except (RuntimeError, ValueError):  # GTSAM's and NumPy's ways to say that it is singular
        return b""
    numbers = [part for group in groups for one in (*group.members.values(), *group.landmarks.values()) for part in one]
    return (
        pack_groups(groups) if all(np.isfinite(part).all() for part in numbers if isinstance(part, np.ndarray)) else b""
    )


def main() -> None:
    """Jobs come on standard input and results go to standard output, each after its length in four bytes."""
    os.nice(10)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # GTSAM prints its warnings
    while length := int.from_bytes(sys.stdin.buffer.read(4), "big"):
        result = run_job(sys.stdin.buffer.read(length))
        results.write(len(result).to_bytes(4, "big") + result)
        results.flush()


if __name__ == "__main__":
    main()
