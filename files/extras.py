"""Libraries that come only with one of the package's extras."""

import importlib

from covey.files.errors import InputError


def require_extra(extra: str, module: str, needed_by: str) -> None:
    """Import `module`, or say which extra brings it. `needed_by` is the command or key that the user gave."""
    try:
        importlib.import_module(module)
    except ImportError as error:
        state = "is not installed" if error.name == module else f"does not load ({error})"
        fix = f"install the extra '{extra}': pip install 'covey[{extra}]'"
        raise InputError(needed_by, f"needs {module}, which {state}", fix) from None
