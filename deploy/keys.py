"""A fleet's folder of keys: `public.yaml`, which is the allow-list, and a `NAME.secret` for each holder."""

import os
from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import AfterValidator
from zmq.utils import z85

from covey.bus import curve
from covey.files.errors import InputError
from covey.files.settings import SettingError, Settings, readable_up_to, validate
from covey.files.wording import suggest
from covey.files.yaml_file import dump_yaml, read_yaml

FORMAT = 1
PUBLIC = "public.yaml"
OBSERVER = "_observer"
"""The holder who watches from a laptop. No node can have this name, so none listens to it."""


def _checked_key(text: str) -> str:
    if len(text) != 40 or not set(text.encode()) <= set(z85.Z85CHARS):
        raise SettingError((), "is not a key", "copy the file again from where covey deploy made it")
    return text


Key = Annotated[str, AfterValidator(_checked_key)]


class _KeyFile(Settings):
    format: Annotated[int, readable_up_to(FORMAT)] = FORMAT


class _Public(_KeyFile):
    keys: dict[str, Key]


class _Secret(_KeyFile):
    secret: Key


File = TypeVar("File", bound=_KeyFile)


def secret_file(folder: Path, holder: str) -> Path:
    return folder / f"{holder}.secret"


def load_keys(folder: Path, holder: str, names: list[str]) -> curve.Keys:
    """Load the holder's secret, and the listed keys of `names` and of the observer."""
    listed, path = _read(folder / PUBLIC, _Public).keys, secret_file(folder, holder)
    secret = _read(path, _Secret).secret
    for name in names:
        if name not in listed:
            raise InputError(folder / PUBLIC, f"has no key for {name}", "run covey deploy, and install its bundles")
    if curve.public_of(secret) != listed.get(holder):
        raise InputError(
            path, f"does not belong to the key in {PUBLIC}", "install the bundle that covey deploy last made"
        )
    return curve.Keys(secret, {name: listed[name] for name in (*names, OBSERVER) if name in listed})


def renew_keys(folder: Path, names: list[str], revoked: list[str]) -> dict[str, str]:
    """List a key for each of `names` and the observer, and for no other. Returns what became of each holder's key."""
    before = _read(folder / PUBLIC, _Public).keys if (folder / PUBLIC).exists() else {}
    holders = [*names, OBSERVER]
    known = {*before, *(path.stem for path in folder.glob("*.secret"))}
    for holder in set(revoked) - known:
        raise InputError(f"--revoke {holder}", f"{folder} has no such key", suggest(holder, known))
    secrets = {}
    for holder in (holder for holder in holders if holder not in revoked):
        if (path := secret_file(folder, holder)).exists():
            secrets[holder] = _read(path, _Secret).secret
        elif holder in before:
            raise InputError(path, "is missing", f"put it back, or make a new key with --revoke {holder}")

    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    write_privately(folder / ".gitignore", "*.secret\n")
    outcomes = dict.fromkeys(before, "unlisted") | dict.fromkeys(revoked, "revoked")
    for holder in revoked:
        secret_file(folder, holder).unlink(missing_ok=True)
    for holder in holders:
        if holder in secrets:
            outcomes[holder] = "kept" if before.get(holder) == curve.public_of(secrets[holder]) else "listed again"
        else:
            secrets[holder], outcomes[holder] = curve.new_secret(), "replaced" if holder in revoked else "new"
            write_privately(secret_file(folder, holder), dump_yaml(_Secret(secret=secrets[holder]).model_dump()))
    listed = _Public(keys={holder: curve.public_of(secrets[holder]) for holder in holders})
    write_privately(folder / PUBLIC, dump_yaml(listed.model_dump()), 0o644)
    return outcomes


def write_privately(path: Path, text: str, mode: int = 0o600) -> None:
    """Write the file atomically, and never more readable than `mode` allows."""
    part = path.with_name(f"{path.name}.part")
    part.unlink(missing_ok=True)
    with open(part, "x", encoding="utf-8", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    part.replace(path)


def _read(path: Path, model: type[File]) -> File:
    if not os.path.lexists(path) and (os.access(path.parent, os.X_OK) or not path.parent.exists()):
        raise InputError(path, "does not exist", "run covey deploy on the fleet file, and use this node's bundle")
    return validate(read_yaml(path), model)
