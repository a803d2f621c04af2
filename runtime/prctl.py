"""What Linux lets a process ask for itself. Elsewhere these do nothing."""

import ctypes
import sys

_SET_PDEATHSIG, _SET_NAME = 1, 15
_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else lambda *_: 0


def signal_when_orphaned(number: int) -> None:
    _prctl(_SET_PDEATHSIG, number)


def name_process(name: str) -> None:
    """As `ps` and `top` show it."""
    _prctl(_SET_NAME, name.encode())
