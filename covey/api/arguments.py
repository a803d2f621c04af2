"""Turns Python arguments into what the command line passes, and words its errors for a Python caller."""

import contextlib
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from covey.files.errors import InputError
from covey.files.yaml_file import MAX_DEPTH, flow_yaml

_OPTIONS = {"--out": "out=", "--overwrite": "overwrite=True", "--no-record": "record=False"}


def plain(value: Any, source: str, depth: int = 0) -> Any:
    """Return a copy of `value` that is made of what a YAML file can hold. `source` names it in an error."""
    if depth > MAX_DEPTH:
        raise InputError(source, f"nests deeper than {MAX_DEPTH} levels", "use fewer levels")
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(part, source, depth + 1) for key, part in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(part, source, depth + 1) for part in value]
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    for kind in (bool, int, float, str):
        if isinstance(value, kind):
            return kind(value)
    if value is not None:
        fix = "name code as 'FILE.py:CLASS'" if callable(value) else "give numbers, text, lists and dicts"
        raise InputError(source, f"cannot take a value of type {type(value).__name__}", fix)
    return None


def overrides_of(settings: Mapping[str, Any] | None) -> list[str]:
    """Return each setting as the KEY=VALUE that `--set` takes."""
    example = "write, for example, settings={'network.loss': 0.3}"
    if not isinstance(settings, Mapping | None):
        raise InputError("settings", "is no dict", example)
    overrides = []
    for key, value in (settings or {}).items():
        if not isinstance(key, str) or "=" in key or not all(key.strip().split(".")):
            raise InputError("settings", f"{key!r} is no dotted key", example)
        overrides.append(f"{key}={flow_yaml(plain(value, f'settings[{key!r}]'))}")
    return overrides


@contextlib.contextmanager
def in_python_terms() -> Iterator[None]:
    """Make an InputError name arguments where it would name the command line's options."""
    try:
        yield
    except InputError as error:
        source, cause, fix, line = error.args
        if option := re.match(r"--set ([^=]*)=", str(source)):
            source = f"settings[{option[1]!r}]"
        fix = re.sub(r"--set ([\w.]+)=(\S+)", r"settings={'\1': '\2'}", fix)
        error.args = (source, cause, re.sub("|".join(_OPTIONS), lambda match: _OPTIONS[match[0]], fix), line)
        raise error.with_traceback(None) from None
