"""The one loader of users' code: the behaviours, estimators and codecs that settings name as FILE.py:CLASS."""

import importlib
import sys
import traceback
import zlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

from covey.files.code_names import file_of
from covey.files.errors import InputError
from covey.files.wording import suggest


def find_code(folder: Path, path: Path) -> Path:
    """Return where a file is. Its path counts from `folder`, or else, as one given with --set may, from the user."""
    return (path if path.exists() and not (folder / path).exists() else folder / path).resolve()


def load_class(name: str, noun: str, hint: str, fits: Callable[[type], bool]) -> type:
    """Run the code that `name` points to, and return its class. `noun` and `hint` word the error if none `fits`.

    A file is run afresh at each call, so that nodes in one process share no more than robots would.
    """
    home, _, wanted = name.rpartition(":")
    try:
        module = _run_file(path) if (path := file_of(name)) else importlib.import_module(home)
    except SyntaxError as error:
        raise InputError(error.filename or home, f"SyntaxError: {error.msg}", line=error.lineno) from None
    except (Exception, SystemExit) as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
        if frames:
            raise blame(frames[0].filename, error) from None
        raise InputError(home, f"cannot be loaded: {getattr(error, 'strerror', error)}", "check the name") from None
    classes = {key: one for key, one in vars(module).items() if isinstance(one, type) and fits(one)}
    if wanted not in classes:
        raise InputError(home, f"has no {noun} '{wanted}'", suggest(wanted, classes) if classes else hint)
    return classes[wanted]


def blame(file: str, error: BaseException) -> InputError:
    """Return the error with the last line of `file` that ran before it was raised."""
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    return InputError(file, f"{type(error).__name__}: {error}", line=lines[-1] if lines else None)


def _run_file(path: Path) -> ModuleType:
    name = f"_user_code_{zlib.crc32(bytes(path)):x}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module
