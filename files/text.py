"""From a file's bytes to its text, however it was saved."""

import codecs
from pathlib import Path

from covey.files.errors import InputError


def read_text(path: Path, most_bytes: int) -> str:
    """Decode UTF-8, UTF-16 with a byte-order mark, or Windows-1252; lines end in a line feed."""
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(path, f"cannot be read: {error.strerror}", "check the path") from None
    if len(data) > most_bytes:
        raise InputError(path, f"is over the limit of {most_bytes / 2**20:g} MiB", "split or shorten it")

    utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ("utf-16",) if utf16 else ("utf-8-sig", "cp1252"):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(path, "is not text", "save it as UTF-8")
