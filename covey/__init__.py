"""A runtime for robot swarms with no GPS, no server and a bad radio.

The public surface is the command line, the file formats, `covey.testing`, and the names in `__all__`. The other
modules below this package are internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from covey.agents.behaviours.interface import Behaviour, Robot
    from covey.agents.estimator.interface import Estimator, PoseEstimate
    from covey.agents.events import Drive
    from covey.api.localizer import Localizer
    from covey.api.result import Result, load
    from covey.api.runs import replay, simulate
    from covey.files.errors import InputError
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
    "Estimator",
    "FrameCodec",
    "Fusion",
    "Gyro",
    "InputError",
    "LineCodec",
    "Localizer",
    "PoseEstimate",
    "Ranges",
    "Reading",
    "Result",
    "Robot",
    "Scan",
    "Update",
    "__version__",
    "load",
    "replay",
    "simulate",
]

_HOMES = {
    **dict.fromkeys(("replay", "simulate"), "api.runs"),
    **dict.fromkeys(("Result", "load"), "api.result"),
    **dict.fromkeys(("Estimator", "PoseEstimate"), "agents.estimator.interface"),
    "Localizer": "api.localizer",
    "InputError": "files.errors",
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
    """Import a name on its first use, so that `covey --help` need not load numba."""
    if name == "testing":
        return importlib.import_module("covey.testing")
    if name not in _HOMES:
        raise AttributeError(f"module 'covey' has no attribute '{name}'")
    return getattr(importlib.import_module(f"covey.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "testing"])
