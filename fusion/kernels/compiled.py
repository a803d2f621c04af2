"""How code is compiled.

A step is a few hundred operations on small arrays. In NumPy each costs microseconds whatever its size, so they are
plain loops under numba instead, over arrays of records.
"""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Not the flags that assume finite numbers: NaN and infinity carry meaning in the inputs.
_FAST = {"reassoc", "contract", "arcp", "nsz"}

_HERE = Path(__file__).resolve().parent
_SHARED = [*sorted(_HERE.glob("*.py")), _HERE.parent / "filter" / "state.py"]


@cache
def _cache_name(folder: Path) -> str:
    """numba notices an edit to a kernel's own file alone, so its cache is named after all that the kernel may use."""
    return f"kernels-{zlib.crc32(b''.join(path.read_bytes() for path in (*_SHARED, *sorted(folder.glob('*.py'))))):08x}"


def kernel(function: Function, fastmath: bool | set[str] = _FAST) -> Function:
    """Compile a function on its first call, and cache it. It may call only its own folder and the shared files."""
    base, name = numba.config.CACHE_DIR, _cache_name(Path(function.__code__.co_filename).resolve().parent)
    numba.config.CACHE_DIR = str(Path(base or _HERE / "__pycache__", name))
    try:
        return cast(Function, numba.njit(cache=True, fastmath=fastmath, error_model="numpy")(function))
    finally:
        numba.config.CACHE_DIR = base


def particle_kernel(function: Function) -> Function:
    """Compile a kernel that meets only finite numbers, which lets more of it be vectorised."""
    return kernel(function, fastmath=True)


def exact_kernel(function: Function) -> Function:
    """Compile a kernel that rounds each operation as written, so that every processor gives the same bits."""
    return kernel(function, fastmath=False)


def shared(function: Function) -> Function:
    """Leave a function as plain Python, but let kernels call it too."""
    return cast(Function, register_jitable(fastmath=_FAST, error_model="numpy", forceinline=True)(function))
