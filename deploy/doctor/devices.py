"""Checks a serial device, and works out what is on a port that gives nothing."""

import errno
import grp
import os
import re
import stat
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from covey.deploy.doctor.finding import Finding, fault, ok, warning
from covey.files.wording import abridged
from covey.sensors.device import Device, RadioSetup
from covey.sensors.port import PortError, cause_of
from covey.sensors.probe import Probe, probe
from covey.sensors.protocols import CODECS, ProtocolError, make_codec, resolve
from covey.sensors.samples import Exchange, Ranges, Sample, with_peers_named

LISTEN = 2.5  # s
LISTEN_PER_BAUD = 0.6  # s at each baud rate that is tried
MIN_SAMPLES = 2  # noise may pass for one
MAX_DAMAGED = 0.1  # of the frames


async def check_device(
    name: str, role: str, device: Device, radio_names: dict[str, str], ranges: list[Sample] | None = None
) -> list[Finding]:
    """A radio's samples are added to `ranges`, with their peers named."""
    if finding := _cannot_be_opened(role, Path(device.port)):
        return [finding]
    try:
        heard = await probe(device, LISTEN)
        if len(heard.samples) < MIN_SAMPLES:
            return [await _identify(role, device, heard)]
    except ProtocolError as error:
        return [fault(role, str(error), "fix the codec")]
    except PortError as error:
        if getattr(error, "errno", None) in (errno.EBUSY, errno.EAGAIN):
            fix = f"if that is the node, ask covey status, or stop it for this check: sudo systemctl stop covey-{name}"
            return [warning(role, f"{device.port} was not checked, for another program holds it", fix)]
        return [fault(role, f"{device.port}: {cause_of(error)}", "check that it is the device's serial port")]

    rate = f", {heard.rate:.3g} Hz" if heard.rate else ""
    findings = [fault(role, *heard.warning.split("; ", 1)) if heard.warning else ok(role, f"{_named(device)}{rate}")]
    if heard.bad_frames > MAX_DAMAGED * len(heard.samples) + 2:
        text = f"{heard.bad_frames} damaged frames came with {len(heard.samples)} samples"
        findings.append(warning(role, text, "check the cable, and that no other program reads the port"))
    if role == "radio" and ranges is not None:
        ranges += (with_peers_named(sample, radio_names) for sample in heard.samples)
    return findings + (check_ids(name, heard.samples, radio_names) if role == "radio" else [])


def _cannot_be_opened(role: str, port: Path) -> Finding | None:
    try:
        status = port.stat()
    except PermissionError:
        return fault(role, f"permission to look at {port} is denied", "run as a user who may enter its folder")
    except OSError:
        patterns = ("serial/by-id/*", "ttyUSB*", "ttyACM*")
        present = [str(path) for pattern in patterns for path in sorted(Path("/dev").glob(pattern))]
        fix = f"plug it in, or name one of {abridged(present)}" if present else "plug it in; no USB port is there now"
        return fault(role, f"the port {port} does not exist", fix)
    if not stat.S_ISCHR(status.st_mode):
        return fault(role, f"{port} is not a serial port", "name the device, as in /dev/ttyUSB0")
    if not os.access(port, os.R_OK | os.W_OK):
        group = next((one.gr_name for one in grp.getgrall() if one.gr_gid == status.st_gid), "dialout")
        fix = f"join its group, and log in again: sudo usermod -aG {group} $USER"
        if not status.st_mode & stat.S_IWGRP or status.st_gid == 0:
            fix = "give it to the group dialout with a udev rule, and join that group"
        return fault(role, f"permission to open {port} is denied", fix)
    return None


async def _identify(role: str, device: Device, heard: Probe) -> Finding:
    """Work out why a port gives no samples, by trying other baud rates and protocols on its bytes.

    Only the stated protocol's handshake is ever sent, for another's bytes could reconfigure the device.
    """
    stated = resolve(device.protocol)
    codecs = {device.protocol: stated} | CODECS
    first = device.baud or stated.baud
    # Bytes at a wrong baud rate are noise, but they do come. With none, the device may wait to be asked.
    others = [baud for codec in (codecs.values() if heard.bytes else [stated]) for baud in codec.usual_bauds()]
    for baud in dict.fromkeys([first, *others]):
        now = (
            heard
            if baud == first
            else await probe(replace(device, baud=baud), LISTEN_PER_BAUD, handshake=not heard.bytes)
        )
        if _samples_in(bytes(now.data), device.protocol, device.setup) >= MIN_SAMPLES:
            return fault(role, f"wrong baud rate: {device.port} sends at {baud}, not {first}", f"write baud: {baud}")
        counts = {protocol: _samples_in(bytes(now.data), protocol) for protocol in codecs}
        if counts[protocol := max(counts, key=counts.__getitem__)] < MIN_SAMPLES:
            continue
        if protocol == device.protocol:  # its lines are read only without what the fleet file says of them
            if device.setup.pattern:
                return fault(role, f"wrong pattern: {device.port} prints the default one", "leave out pattern")
            cause = heard.refusal or f"it reports another tag's ranges than {device.setup.id}'s"
            return fault(role, f"wrong id: {cause}", "write the id that covey decode prints")
        at = "" if baud == codecs[protocol].baud else f" and baud: {baud}"
        fix = f"write protocol: {protocol}{at}"
        if codecs[protocol].role != role:
            fix = f"that is the {codecs[protocol].role}; the ports may be swapped, so use names in /dev/serial/by-id"
        return fault(role, f"wrong protocol: {device.port} speaks {protocol}, not {device.protocol}", fix)
    if lines := re.findall(rb"[\r\n]([ -~\t]{5,200})[\r\n]", heard.data):
        text = f"{device.port} gives no {Path(device.protocol).name} samples, but prints '{lines[-1].decode()}'"
        fix = "write protocol: pattern, and a pattern that fits" if role == "radio" else "check its protocol"
        return fault(role, text, f"{fix}, or set its output as docs/devices.md says")
    if heard.bytes:
        text = f"{heard.bytes} bytes came from {device.port}, but no {device.protocol} samples at any usual baud rate"
        return fault(role, text, "check its protocol and baud rate, and set its output as docs/devices.md says")
    refusal = f"; {heard.refusal}" if heard.refusal else ""
    return fault(role, f"{device.port} is silent{refusal}", "check its power and cable, and that its output is on")


def _samples_in(data: bytes, protocol: str, setup: RadioSetup | None = None) -> int:
    readings = make_codec(protocol, setup or RadioSetup()).decode(data, final=True)
    return sum(reading.sample is not None for reading in readings)


def check_ids(name: str, samples: Sequence[Sample], radio_names: dict[str, str]) -> list[Finding]:
    peers: set[str] = set()
    for sample in (with_peers_named(sample, radio_names) for sample in samples):
        if isinstance(sample, Ranges | Exchange):
            peers.update(sample.peers if isinstance(sample, Ranges) else [sample.peer])
    unknown, known = sorted(peer[1:] for peer in peers if peer[0] == "?"), sorted(p for p in peers if p[0] != "?")
    findings = [ok("ranges", f"to {abridged(known, 12)}")] if known else []
    if unknown:
        fix = "write each as the radio id of the node that carries it"
        findings.append(fault("ranges", f"unknown radio id {abridged(unknown, 12)}: such ranges are dropped", fix))
    if name in known:
        findings.append(fault("ranges", f"another radio has the id given for {name}", "check the ids"))
    if missing := sorted(set(radio_names.values()) - {name, *known}):
        report = warning if peers else fault
        findings.append(report("ranges", f"none to {abridged(missing, 12)}", "check their power, reach and ids"))
    return findings


def _named(device: Device) -> str:
    return f"{Path(device.protocol).name} on {device.port}"
