"""From a file's bytes to its text, however it was saved."""

import codecs
import io
from collections.abc import Generator, Iterator
from pathlib import Path

from covey.files.errors import InputError

BLOCK_BYTES = 2**18
MAX_LINE = 2**20  # characters, where a file is read line by line

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": ("is a spreadsheet or a zip archive", "save it as CSV, or unpack it"),
    b"\xd0\xcf\x11\xe0": ("is a spreadsheet", "save it as CSV"),
    b"\x1f\x8b": ("is compressed", "unpack it"),
    b"{\\rtf": ("is rich text", "save it as plain text"),
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Decode only the offending bytes as Windows-1252, so that a file which two editors have saved is read too."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("covey_windows_1252", _as_windows_1252)


def read_text(path: Path, max_bytes: int) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252; lines end in a line feed."""
    return "".join(_blocks(path, max_bytes))


def read_lines(path: Path, max_bytes: int) -> Generator[str, None, None]:
    """Yield the lines of the same text without their ends, and without holding all of it."""
    rest, count = "", 0
    for block in _blocks(path, max_bytes):
        *lines, rest = (rest + block).split("\n")
        if len(lines[0] if lines else rest) > MAX_LINE:
            raise InputError(path, f"this line is over the limit of {MAX_LINE:,} characters", "break it", count + 1)
        count += len(lines)
        yield from lines
    if rest:
        yield rest


def find_file(folder: Path, name: str) -> Path:
    """Find the file of that name in any letter case, as Windows and macOS would, or return where it would be."""
    if (folder / name).exists():
        return folder / name
    found = sorted(path for path in folder.glob("*") if path.name.lower() == name.lower())
    if len(found) > 1:
        raise InputError(folder, f"holds both {found[0].name} and {found[1].name}", "keep one")
    return found[0] if found else folder / name


def _blocks(path: Path, max_bytes: int) -> Iterator[str]:
    too_large = InputError(path, f"is over the limit of {max_bytes / 2**20:g} MiB", "split or shorten it")
    try:
        with path.open("rb") as file:
            if path.stat().st_size > max_bytes:
                raise too_large
            data = file.read(BLOCK_BYTES)
            decoder, size = io.IncrementalNewlineDecoder(_decoder(path, data), translate=True), 0
            while data:
                if (size := size + len(data)) > max_bytes:  # a pipe has no size to ask for
                    raise too_large
                # Files that were joined with `cat` have byte-order marks further down.
                yield decoder.decode(data).replace("\ufeff", "")
                data = file.read(BLOCK_BYTES)
            yield decoder.decode(b"", final=True)
    except OSError as error:
        raise InputError(path, f"cannot be read: {error.strerror}", "check the path") from None


def _decoder(path: Path, start: bytes) -> codecs.IncrementalDecoder:
    for signature, (cause, fix) in _NOT_TEXT.items():
        if start.startswith(signature):
            raise InputError(path, cause, fix)
    encoding = next((encoding for mark, encoding in _MARKS if start.startswith(mark)), "utf-8")
    even, odd = (start[first:64:2].count(0) for first in (0, 1))
    if encoding == "utf-8" and len(start) % 2 == 0 and min(even, odd) == 0 and max(even, odd) > len(start[:64]) / 4:
        encoding = "utf-16-be" if even else "utf-16-le"
    # Zeros at the end are no sign of it: a power cut leaves them in a log.
    if "\0" in (text := start[:1024].decode(encoding, "replace")).rstrip("\0") or text.startswith("\0"):
        raise InputError(path, "is not text", "save it as UTF-8")
    return codecs.getincrementaldecoder(encoding)("covey_windows_1252" if encoding == "utf-8" else "replace")
