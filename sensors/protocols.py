"""The serial protocols: those that ship, by name, and a user's own, as FILE.py:CLASS."""

import difflib
import functools
import inspect
from pathlib import Path
from typing import get_args

from covey.files.code_names import file_of, names_a_class, with_file
from covey.files.errors import InputError
from covey.files.user_code import blame, load_class
from covey.sensors.codec import Codec, FrameCodec, RadioCodec
from covey.sensors.device import RadioSetup, Role
from covey.sensors.devices.dwm1001 import Dwm1001
from covey.sensors.devices.dwm3001 import Dwm3001
from covey.sensors.devices.ld06 import Ld06
from covey.sensors.devices.linktrack import LinkTrack
from covey.sensors.devices.mauwb import MaUwb
from covey.sensors.devices.pattern import Pattern
from covey.sensors.devices.rplidar import RpLidar
from covey.sensors.devices.timestamps import Timestamps
from covey.sensors.devices.vectornav import VectorNav
from covey.sensors.devices.witmotion import WitMotion
from covey.sensors.devices.xsens import Xsens

CODECS: dict[str, type[Codec]] = {
    "xsens": Xsens,
    "witmotion": WitMotion,
    "vectornav": VectorNav,
    "linktrack": LinkTrack,
    "dwm1001": Dwm1001,
    "dwm3001": Dwm3001,
    "mauwb": MaUwb,
    "pattern": Pattern,
    "timestamps": Timestamps,
    "rplidar": RpLidar,
    "ld06": Ld06,
}


class ProtocolError(InputError):
    """A protocol that does not exist, or a user's codec that is at fault."""

    def __init__(self, source: str, cause: str, fix: str = "", line: int | None = None) -> None:
        super().__init__(source, cause, fix, line)
        self.source, self.cause, self.fix, self.line = source, cause, fix, line


def names_for(role: Role | None) -> list[str]:
    return [name for name, codec in CODECS.items() if role in (None, codec.role)]


def check_name(protocol: str, role: Role | None = None) -> None:
    """Raise ProtocolError for a name that cannot be a protocol. It runs no code of the user's."""
    names = names_for(role)
    if protocol in names or (file_of(protocol) and names_a_class(protocol)):
        return
    near = difflib.get_close_matches(protocol.lower(), names, n=1, cutoff=0.7)
    fix = f"did you mean '{near[0]}'?" if near else f"use {', '.join(names)} or FILE.py:CLASS"
    raise ProtocolError(protocol[:60], f"is no {f'{role} ' if role else ''}protocol", fix)


def resolve(protocol: str, role: Role | None = None) -> type[Codec]:
    """Raises ProtocolError, also if the codec is for another role than the one given."""
    check_name(protocol, role)
    if (path := file_of(protocol)) is None:
        return CODECS[protocol]
    try:
        codec = _own_codec(with_file(protocol, Path.resolve))
    except InputError as error:
        raise ProtocolError(*error.args) from None
    name = codec.__name__
    needed = ["role", "baud", *(["sync", "header_size"] if issubclass(codec, FrameCodec) else [])]
    if lacking := [key for key in needed if not getattr(codec, key, None)] + sorted(codec.__abstractmethods__):
        raise ProtocolError(str(path), f"{name} lacks {', '.join(lacking)}", "add that to the class")
    if codec.role not in ((role,) if role else get_args(Role)):
        raise ProtocolError(str(path), f"{name} has the role {codec.role!r}", f"use {role or 'imu, radio or lidar'}")
    if not inspect.iscoroutinefunction(codec.start):
        raise ProtocolError(str(path), f"{name}.start is not a coroutine", "write async def start")
    try:
        codec()
    except Exception as error:
        raise blamed(codec, error) from None
    return codec


def make_codec(protocol: str, setup: RadioSetup) -> Codec:
    codec = resolve(protocol)()
    if isinstance(codec, RadioCodec):
        codec.setup = setup
    return codec


def max_anchors(protocol: str) -> int | None:
    """Return how many anchors such a tag ranges to, if it cannot range to other tags."""
    codec = CODECS.get(protocol)
    return codec.max_anchors if codec and issubclass(codec, RadioCodec) else None


def blamed(codec: type[Codec], error: BaseException) -> ProtocolError:
    """Return an error that was raised inside a codec, with its place in the codec's file."""
    return ProtocolError(*blame(inspect.getfile(codec), error).args)


@functools.cache
def _own_codec(protocol: str) -> type[Codec]:
    return load_class(protocol, "codec", "derive it from LineCodec or FrameCodec", _is_codec)


def _is_codec(kind: type) -> bool:
    return issubclass(kind, Codec) and not kind.__module__.startswith("covey.sensors.codec")
