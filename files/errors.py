"""The one kind of error that bad input raises."""

from pathlib import Path


class InputError(Exception):
    """Says where the input is wrong, why, and how to fix it."""

    def __init__(self, source: Path | str, cause: str, fix: str = "", line: int | None = None) -> None:
        super().__init__(source, cause, fix, line)

    def __str__(self) -> str:
        source, cause, fix, line = self.args
        return f"{source}{f':{line}' if line else ''}: {cause}{f'; {fix}' if fix else ''}"


class FromNewerCovey(InputError):
    """The file is sound but of a newer format, and must not be passed over as damaged."""


def check_format(path: Path, version: int, known: int, line: int | None = None) -> None:
    if version > known:
        raise FromNewerCovey(path, f"has format {version}, from a newer covey", "upgrade covey", line)
