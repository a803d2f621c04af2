"""Finds a behaviour's class by its name in the settings."""

import importlib
import importlib.util
import sys
import traceback
import zlib
from pathlib import Path
from types import ModuleType

from covey.agents.behaviours.interface import Behaviour
from covey.agents.description import BUILT_IN
from covey.files.code_names import file_of
from covey.files.errors import InputError
from covey.files.wording import suggest


def load_behaviour(name: str) -> type[Behaviour]:
    """`name` is built in, or is FILE.py:CLASS, or MODULE:CLASS."""
    home, _, wanted = BUILT_IN.get(name, name).rpartition(":")
    try:
        module = _of_file(path) if (path := file_of(name)) else importlib.import_module(home)
    except SyntaxError as error:
        raise InputError(error.filename or home, f"SyntaxError: {error.msg}", line=error.lineno) from None
    except (Exception, SystemExit) as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
        if not frames:
            raise InputError(home, f"cannot be loaded: {getattr(error, 'strerror', error)}", "check the name") from None
        raise InputError(frames[0].filename, f"{type(error).__name__}: {error}", line=frames[0].lineno) from None
    classes = {key: one for key, one in vars(module).items() if isinstance(one, type) and hasattr(one, "step")}
    if wanted not in classes:
        raise InputError(home, f"has no class '{wanted}' with a method step", suggest(wanted, classes))
    return classes[wanted]


def _of_file(path: Path) -> ModuleType:
    """Each node gets a module of its own, so that nodes in one process share no more than robots would."""
    spec = importlib.util.spec_from_file_location(f"_behaviour_{zlib.crc32(bytes(path)):x}", path)
    assert spec
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module
