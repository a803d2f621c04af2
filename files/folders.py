"""The folder that a result gets when --out names none."""

import itertools
import re
import time
from pathlib import Path

from covey.files.errors import InputError


def new_folder(name: str) -> Path:
    """Made here and now, so that two runs in one second get two folders."""
    stem = f"{re.sub(r'[^A-Za-z0-9_-]+', '_', name).strip('_-') or 'run'}-{time.strftime('%Y%m%d-%H%M%S')}"
    for number in itertools.count(1):
        folder = Path("results", stem if number == 1 else f"{stem}-{number}")
        try:
            folder.mkdir(parents=True)
            break
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(folder, f"cannot be made: {error.strerror}", "name a folder with --out") from None
    return folder
