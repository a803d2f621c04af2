"""Recorded data may come from anyone, so a replay runs only the code that the user names."""

from collections.abc import Sequence
from pathlib import Path

from covey.files.errors import InputError


def refuse_named_code(source: Path, filter_keys: object, overrides: Sequence[str]) -> None:
    """Raise InputError if the recorded section `filter` names an estimator's class, and the user has not."""
    method = filter_keys.get("method") if isinstance(filter_keys, dict) else None
    keys = {override.partition("=")[0].strip() for override in overrides}
    if isinstance(method, str) and ":" in method and not keys & {"filter", "filter.method"}:
        cause = f"names the estimator {method[:200]!r}, and a replay runs no code that its input names"
        raise InputError(source, cause, "if you trust it, name it again with --set filter.method=FILE.py:CLASS")
