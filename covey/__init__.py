"""A runtime for robot swarms with no GPS, no server and a bad radio.

The public surface is the command line, the file formats, and the names in `__all__`. The modules below this package
are internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from covey.agents.behaviours.interface import Behaviour, Robot
    from covey.agents.events import Drive
    from covey.fusion.world.beliefs import Belief
    from covey.fusion.world.fusion import Fusion
    from covey.fusion.world.update import Update
    from covey.sensors.codec import BadFrame, FrameCodec, LineCodec, Reading
    from covey.sensors.samples import Gyro, Ranges, Scan

__version__ = "0.1.0"
__all__ = [
    "BadFrame",
    "Behaviour",
    "Belief",
    "Drive",
    "FrameCodec",
    "Fusion",
    "Gyro",
    "LineCodec",
    "Ranges",
    "Reading",
    "Robot",
    "Scan",
    "Update",
    "__version__",
]

_HOMES = {
    "Behaviour": "agents.behaviours.interface",
    "Robot": "agents.behaviours.interface",
    "Drive": "agents.events",
    "Belief": "fusion.world.beliefs",
    "Fusion": "fusion.world.fusion",
    "Update": "fusion.world.update",
    **dict.fromkeys(("BadFrame", "FrameCodec", "LineCodec", "Reading"), "sensors.codec"),
    **dict.fromkeys(("Gyro", "Ranges", "Scan"), "sensors.samples"),
}


def __getattr__(name: str) -> Any:
    """Imports on first use, so that `covey --help` need not load numba."""
    if name not in _HOMES:
        raise AttributeError(f"module 'covey' has no attribute '{name}'")
    return getattr(importlib.import_module(f"covey.{_HOMES[name]}"), name)
