"""The folders that commands write into. Of what is there already, only covey's own earlier work is ever removed."""

import contextlib
import itertools
import json
import re
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from covey.files.errors import InputError

ELSEWHERE = "name a new folder with --out"


@dataclass(frozen=True)
class Contents:
    """What one run of a command writes into its folder."""

    files: Sequence[str]
    subfolders: Mapping[str, str] = field(default_factory=dict)
    """Each with a regular expression for the names of its files."""

    def present(self, folder: Path) -> list[Path]:
        """List those that are in `folder` now. A link in a subfolder's place is listed, and not what it leads to."""
        paths = [folder / name for name in self.files]
        for name, pattern in self.subfolders.items():
            subfolder = folder / name
            if subfolder.is_symlink():
                paths.append(subfolder)
            elif subfolder.is_dir() and subfolder.resolve() == folder.resolve() / name:
                paths += sorted(path for path in subfolder.iterdir() if re.fullmatch(pattern, path.name))
        return [path for path in paths if path.is_symlink() or path.exists()]


def new_folder(name: str) -> Path:
    """Make a folder in results/. It is made at once, so that two runs in one second get two folders."""
    stem = f"{re.sub(r'[^A-Za-z0-9_-]+', '_', name).strip('_-') or 'run'}-{time.strftime('%Y%m%d-%H%M%S')}"
    for number in itertools.count(1):
        folder = Path("results", stem if number == 1 else f"{stem}-{number}")
        with making(folder), contextlib.suppress(FileExistsError):
            folder.mkdir(parents=True)
            break
    return folder


def check_folder(folder: Path, kind: str, marks: Iterable[str], overwrite: bool) -> None:
    """Require a new or empty folder; or, with `overwrite`, an earlier `kind`, which has all the `marks`."""
    with making(folder):
        if folder.exists() and (folder.is_file() or any(folder.iterdir())):
            if not all((folder / mark).exists() for mark in marks):
                raise InputError(folder, f"is not empty, and holds no {kind}", ELSEWHERE)
            if not overwrite:
                raise InputError(folder, f"holds an earlier {kind}", f"{ELSEWHERE}, or add --overwrite")


def check_replaceable(
    folder: Path, kind: str, earlier: Contents | None, coming: Contents, inputs: Iterable[Path], overwrite: bool
) -> None:
    """Raise InputError unless `coming` can take the place of `earlier` with no loss of an input or a user's file.

    `earlier` is None where the folder holds no earlier work of this `kind`.
    """
    with making(folder):
        if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
            return
        written, in_the_way = earlier.present(folder) if earlier else [], coming.present(folder)
        taken = [folder.resolve() / path.relative_to(folder) for path in (*written, *in_the_way)]
        taken += [folder.resolve() / name for name in coming.subfolders]
        for path in inputs:
            if path.resolve() == folder.resolve():
                raise InputError(folder, "is the input too", ELSEWHERE)
            if not set(taken).isdisjoint(_places_of(path)):
                raise InputError(path, f"is an input, and lies where the new {kind} would go", ELSEWHERE)
        if earlier is None:
            raise InputError(folder, f"is not empty, and holds no {kind}", ELSEWHERE)
        if not overwrite:
            raise InputError(folder, f"holds an earlier {kind}", f"{ELSEWHERE}, or add --overwrite")
        own = {path for path in written if path.is_symlink() or not path.is_dir()}
        for path in (path for path in in_the_way if path not in own):
            raise InputError(
                path, f"is no part of the earlier {kind}, and would be replaced", f"move it, or {ELSEWHERE}"
            )


def _places_of(path: Path) -> Iterator[Path]:
    """Yield all that the way to a file passes through, with links and without."""
    for step in (path.absolute(), *path.absolute().parents):
        if step.name != "..":
            yield step.parent.resolve() / step.name
    yield from (path.resolve(), *path.resolve().parents)


def remove_written(folder: Path, earlier: Contents | None) -> None:
    """Remove covey's earlier files, and the subfolders that this leaves empty."""
    if earlier is not None:
        for path in reversed(earlier.present(folder)):  # the files that identify the folder go last
            path.unlink()
        for name in sorted(earlier.subfolders, reverse=True):
            with contextlib.suppress(OSError):
                (folder / name).rmdir()


def read_json(path: Path) -> dict[str, Any]:
    """Return the keys of a JSON file, or none if it is missing or holds anything else."""
    try:
        data = json.loads(path.read_bytes()) if path.is_file() else None
    except (OSError, ValueError, RecursionError):
        return {}
    return data if isinstance(data, dict) else {}


def begins_with(path: Path, start: str) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(start.encode())) == start.encode()


@contextlib.contextmanager
def making(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(folder, f"cannot be made: {error.strerror}", ELSEWHERE) from None
