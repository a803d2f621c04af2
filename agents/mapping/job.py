"""The merging as a function from bytes to bytes."""

from functools import lru_cache

import msgpack
import numpy as np

from covey.agents.mapping.formats import pack_groups, unpack_submap


@lru_cache(maxsize=4)  # on virtual time, the nodes mostly ask the same
def run_job(job: bytes) -> bytes:
    """Merge the job's submaps, and return the packed groups, or nothing if the graph cannot be solved."""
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
