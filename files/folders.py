"""The folders that commands write into. Of what is there already, only covey's own earlier work is ever removed."""

import contextlib
import itertools
import re
import shutil
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from covey.files.errors import InputError

ELSEWHERE = "name a new folder with --out"


def new_folder(name: str) -> Path:
    """For when --out names none. It is made here and now, so that two runs in one second get two folders."""
    stem = f"{re.sub(r'[^A-Za-z0-9_-]+', '_', name).strip('_-') or 'run'}-{time.strftime('%Y%m%d-%H%M%S')}"
    for number in itertools.count(1):
        folder = Path("results", stem if number == 1 else f"{stem}-{number}")
        with making(folder), contextlib.suppress(FileExistsError):
            folder.mkdir(parents=True)
            break
    return folder


def check_folder(folder: Path, kind: str, marks: Iterable[str], overwrite: bool) -> None:
    """It must be new or empty; or, with `overwrite`, hold an earlier `kind`, which has all the `marks`."""
    with making(folder):
        if folder.exists() and (folder.is_file() or any(folder.iterdir())):
            if not all((folder / mark).exists() for mark in marks):
                raise InputError(folder, f"is not empty, and holds no {kind}", ELSEWHERE)
            if not overwrite:
                raise InputError(folder, f"holds an earlier {kind}", f"{ELSEWHERE}, or add --overwrite")


def remove_from(folder: Path, names: Iterable[str]) -> None:
    """A link goes, and what it leads to stays."""
    for path in (folder / name for name in names):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


@contextlib.contextmanager
def making(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(folder, f"cannot be made: {error.strerror}", ELSEWHERE) from None
