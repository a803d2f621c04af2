"""A fleet's folder of keys.

Each holder has a `NAME.secret`, and `public.yaml` lists their CURVE keys. `certificates.yaml` has the fleet's public
key with all that it has signed, and `_fleet.secret` is its secret, which goes into no bundle. A folder from before
there was a fleet key has neither of those two. It works by its list alone, and gains them at its next deployment.
"""

import base64
import contextlib
import os
import struct
from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import AfterValidator
from zmq.utils import z85

from covey.bus import curve
from covey.bus.envelope import Refused
from covey.bus.identity import FleetKey, Identity, Role, Signer, Trust, Verifier
from covey.files.errors import InputError
from covey.files.settings import SettingError, Settings, readable_up_to, validate
from covey.files.wording import suggest
from covey.files.yaml_file import dump_yaml, read_yaml

FORMAT = 1
PUBLIC = "public.yaml"
CERTIFICATES = "certificates.yaml"
OBSERVER = "_observer"
"""The holder who watches from a laptop. No node can have a name like this."""
OPERATOR = "_operator"
"""The holder who signs commands."""
FLEET = "_fleet"
SAME_FOLDER = "use the folder of keys that the robots' bundles were made from; a new covey deploy makes other keys"
COPY_AGAIN = "copy the file again from where covey deploy made it"


def _checked_key(text: str) -> str:
    with contextlib.suppress(KeyError, ValueError, struct.error):
        if len(_raw(text)) == 32:
            return text
    raise SettingError((), "is not a key", COPY_AGAIN)


Key = Annotated[str, AfterValidator(_checked_key)]


class _KeyFile(Settings):
    format: Annotated[int, readable_up_to(FORMAT)] = FORMAT


class _Public(_KeyFile):
    keys: dict[str, Key]


class _Secret(_KeyFile):
    secret: Key


class _Certificates(_KeyFile):
    fleet_key: Key
    certificates: dict[str, str]
    revocations: dict[str, str]


File = TypeVar("File", bound=_KeyFile)


def secret_file(folder: Path, holder: str) -> Path:
    return folder / f"{holder}.secret"


def load_keys(folder: Path, holder: str, names: list[str]) -> curve.Keys:
    """Load the holder's secret, and the listed keys of `names` and of the observer."""
    secret, path = _load_secret(folder, holder), secret_file(folder, holder)
    listed = _read(folder / PUBLIC, _Public).keys
    for name in names:
        if name not in listed:
            raise InputError(folder / PUBLIC, f"has no key for {name}", "run covey deploy, and install its bundles")
    if curve.public_of(secret) != listed.get(holder):
        raise InputError(
            path, f"does not belong to the key in {PUBLIC}", "install the bundle that covey deploy last made"
        )
    return curve.Keys(secret, {name: listed[name] for name in (*names, OBSERVER) if name in listed})


def load_trust(folder: Path, holder: str) -> Trust | None:
    """Load the holder's identity and what the fleet key has signed. Return None if the folder has no fleet key yet."""
    if (verifier := _load_verifier(folder)) is None:
        return None
    path, certificate = secret_file(folder, holder), verifier.certificates.get(holder)
    secret = _raw(_load_secret(folder, holder))
    if certificate is None or certificate.signing_key != Signer(secret).signing_key:
        raise InputError(path, f"has no certificate in {CERTIFICATES}", "use the keys that covey deploy last made")
    return Trust(Identity(secret, certificate), verifier)


def renew_keys(folder: Path, names: list[str], revoked: list[str]) -> dict[str, str]:
    """Certify a key for each of `names` and for the laptop, and revoke all others. Return what became of each."""
    before = _read(folder / PUBLIC, _Public).keys if (folder / PUBLIC).exists() else {}
    holders = [*names, OBSERVER, OPERATOR]
    known = {*before, *(path.stem for path in folder.glob("*.secret"))}
    for holder in set(revoked) - known - {FLEET}:
        raise InputError(f"--revoke {holder}", f"{folder} has no such key", suggest(holder, known))
    verifier = None if FLEET in revoked else _load_verifier(folder)
    certified = {*verifier.certificates, FLEET} if verifier else set()
    secrets = {}
    for holder in (holder for holder in (*holders, FLEET) if holder not in revoked):
        if (path := secret_file(folder, holder)).exists():
            secrets[holder] = _read(path, _Secret).secret
        elif holder in before or holder in certified:
            raise InputError(path, "is missing", f"put it back, or make a new key with --revoke {holder}")
    if verifier and FleetKey(_raw(secrets[FLEET])).signing_key != verifier.fleet_key:
        raise InputError(secret_file(folder, FLEET), f"did not sign {CERTIFICATES}", "put the right file back")
    if not verifier and FLEET in secrets and before:
        # Serials would begin again, and a key that was revoked would hold once more.
        fix = f"put it back from any bundle, or make a new fleet key with --revoke {FLEET}"
        raise InputError(folder / CERTIFICATES, "is missing", fix)

    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    write_privately(folder / ".gitignore", "*.secret\n")
    outcomes = dict.fromkeys(before, "unlisted") | dict.fromkeys(revoked, "revoked")
    for holder in revoked:
        secret_file(folder, holder).unlink(missing_ok=True)
    for holder in (*holders, FLEET):
        if holder not in secrets:
            secrets[holder], outcomes[holder] = curve.new_secret(), "replaced" if holder in revoked else "new"
            write_privately(secret_file(folder, holder), dump_yaml(_Secret(secret=secrets[holder]).model_dump()))
        elif holder in (OPERATOR, FLEET) or before.get(holder) == curve.public_of(secrets[holder]):
            outcomes[holder] = "kept"
        else:
            outcomes[holder] = "listed again"
    signers = {holder: Signer(_raw(secrets[holder])) for holder in holders}
    is_migration = verifier is None and FLEET not in revoked
    migrated = {name for name in names if is_migration and outcomes[name] in ("kept", "listed again")}
    _write_certificates(folder, _certified(FleetKey(_raw(secrets[FLEET])), verifier, signers, migrated))
    listed = _Public(keys={holder: curve.public_of(secrets[holder]) for holder in (*names, OBSERVER)})
    write_privately(folder / PUBLIC, dump_yaml(listed.model_dump()), 0o644)
    return outcomes


def _certified(
    fleet_key: FleetKey, verifier: Verifier | None, holders: dict[str, Signer], migrated: set[str]
) -> Verifier:
    """Revoke each certificate that is not for one of these holders' keys, and issue those that are lacking."""
    verifier = verifier or Verifier(fleet_key.signing_key)
    for name, certificate in list(verifier.certificates.items()):
        if name not in holders or holders[name].signing_key != certificate.signing_key:
            verifier.revoke(fleet_key.revoke(name, certificate.serial))
    for name, holder in holders.items():
        if name not in verifier.certificates:
            serial = verifier.revocations[name].serial + 1 if name in verifier.revocations else 1
            role = {OBSERVER: Role.OBSERVER, OPERATOR: Role.OPERATOR}.get(name, Role.NODE)
            verifier.learn(fleet_key.certify(name, role, serial, holder, name in migrated))
    return verifier


def _write_certificates(folder: Path, verifier: Verifier) -> None:
    signed = _Certificates(
        fleet_key=z85.encode(verifier.fleet_key).decode(),
        certificates={name: base64.b64encode(one.packed).decode() for name, one in verifier.certificates.items()},
        revocations={name: base64.b64encode(one.packed).decode() for name, one in verifier.revocations.items()},
    )
    write_privately(folder / CERTIFICATES, dump_yaml(signed.model_dump()), 0o644)


def _load_secret(folder: Path, holder: str) -> str:
    if holder in (OBSERVER, OPERATOR) and not os.path.lexists(path := secret_file(folder, holder)):
        raise InputError(path, "does not exist", SAME_FOLDER)
    return _read(secret_file(folder, holder), _Secret).secret


def _load_verifier(folder: Path) -> Verifier | None:
    if not os.path.lexists(path := folder / CERTIFICATES):
        return None
    signed = _read(path, _Certificates)
    try:
        return Verifier(
            _raw(signed.fleet_key),
            map(base64.b64decode, signed.certificates.values()),
            map(base64.b64decode, signed.revocations.values()),
        )
    except (Refused, ValueError):
        raise InputError(path, "holds something that its fleet key did not sign", COPY_AGAIN) from None


def _raw(key: str) -> bytes:
    return bytes(z85.decode(key.encode()))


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
