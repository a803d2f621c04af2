"""What a node may be called. A name becomes a file name and a cell in a table, so it is kept plain."""

import re
from typing import Annotated

from pydantic import BeforeValidator

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,31}")


def is_name(text: str) -> bool:
    return bool(_NAME.fullmatch(text))


def checked_name(name: object) -> str:
    text = str(name) if type(name) is int else name
    if not isinstance(text, str) or not is_name(text):
        raise ValueError("a name should be 1 to 32 letters, digits, '_' or '-', and start with a letter or digit")
    return text


def natural_order(name: str) -> list[tuple[int, str]]:
    """Return a key by which a2 comes before a10."""
    return [(len(part) if part.isdecimal() else 0, part) for part in re.split(r"(\d+)", name)]


Name = Annotated[str, BeforeValidator(checked_name)]
