"""The serial protocols: those that ship, by name, and a user's own, as FILE.py:CLASS."""

import difflib
import functools
import inspect
import re
import sys
import traceback
import zlib
from pathlib import Path
from types import ModuleType
from typing import get_args

from covey.sensors.codec import Codec, FrameCodec
from covey.sensors.device import Role
from covey.sensors.devices.dwm1001 import Dwm1001
from covey.sensors.devices.ld06 import Ld06
from covey.sensors.devices.linktrack import LinkTrack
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
    "timestamps": Timestamps,
    "rplidar": RpLidar,
    "ld06": Ld06,
}


class ProtocolError(Exception):
    """A protocol that is not there, or a user's codec that is at fault. Its arguments are those of an InputError."""

    def __init__(self, source: str, cause: str, fix: str = "", line: int | None = None) -> None:
        super().__init__(source, cause, fix, line)
        self.source, self.cause, self.fix, self.line = source, cause, fix, line

    def __str__(self) -> str:
        return f"{self.source}{f':{self.line}' if self.line else ''}: {self.cause}"


def names_for(role: Role | None) -> list[str]:
    return [name for name, codec in CODECS.items() if role in (None, codec.role)]


def check_name(protocol: str, role: Role | None = None) -> None:
    """Runs no code of the user's."""
    names = names_for(role)
    if protocol in names or _file_of(protocol):
        return
    near = difflib.get_close_matches(protocol.lower(), names, n=1, cutoff=0.7)
    fix = f"did you mean '{near[0]}'?" if near else f"use {', '.join(names)} or FILE.py:CLASS"
    raise ProtocolError(protocol[:60], f"is no {f'{role} ' if role else ''}protocol", fix)


def resolve(protocol: str, role: Role | None = None) -> type[Codec]:
    """Raises ProtocolError, also if the codec is for another role than the one given."""
    check_name(protocol, role)
    if (path := _file_of(protocol)) is None:
        return CODECS[protocol]
    name = protocol.rpartition(":")[2]
    codec = getattr(_module(path.resolve()), name, None)
    if not (isinstance(codec, type) and issubclass(codec, Codec)):
        raise ProtocolError(str(path), f"has no codec '{name}'", "derive it from LineCodec or FrameCodec")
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


def blamed(codec: type[Codec], error: BaseException) -> ProtocolError:
    """An error that was raised inside a codec, with its place in the codec's file."""
    return _placed(inspect.getfile(codec), error)


def _file_of(protocol: str) -> Path | None:
    """None for a protocol that ships."""
    found = re.fullmatch(r"([^\0]+\.py):\w+", protocol)
    return Path(found[1]) if found else None


def _placed(file: str, error: BaseException) -> ProtocolError:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    return ProtocolError(file, f"{type(error).__name__}: {error}", line=lines[-1] if lines else None)


@functools.cache
def _module(path: Path) -> ModuleType:
    name = f"_device_{zlib.crc32(bytes(path)):x}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    try:
        source = path.read_bytes()
    except OSError as error:
        raise ProtocolError(str(path), f"cannot be read: {error.strerror}", "check the path") from None
    try:
        exec(compile(source, path, "exec"), vars(module))
    except SyntaxError as error:
        raise ProtocolError(error.filename or str(path), f"SyntaxError: {error.msg}", line=error.lineno) from None
    except (Exception, SystemExit) as error:
        raise _placed(str(path), error) from None
    return module
