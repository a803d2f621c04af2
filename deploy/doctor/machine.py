"""Checks what a node needs of its own machine: keys, sockets, disk, and commands from the robot's software."""

import asyncio
import contextlib
import os
import shutil
import socket
from collections import Counter

import zmq

from covey.bus.curve import Keys
from covey.bus.transport import Context, Subscriber
from covey.deploy.doctor.finding import Finding, fault, ok, warning
from covey.deploy.doctor.peers import check_peer
from covey.deploy.fleet import FleetFile
from covey.deploy.keys import secret_file
from covey.files.errors import InputError
from covey.runtime.addresses import Address
from covey.sensors import local_messages
from covey.sensors.codec import BadFrame
from covey.sensors.samples import Command

LISTEN = 2.5  # s


def check_keys(file: FleetFile, name: str) -> Finding:
    try:
        keys = file.keys(name)
    except InputError as error:
        source, cause, fix, _ = error.args
        return fault("keys", f"{source}: {cause}", fix)
    if keys is None and file.fleet.is_on_loopback:
        return ok("keys", "none are needed on loopback")
    if keys is None:
        return warning("keys", "encryption is off, so anyone can listen and speak", "remove encryption: false")
    if (path := secret_file(file.key_folder, name)).stat().st_mode & 0o077:
        return warning("keys", f"others may read {path}", "chmod 600 it")
    if keys.trust is None and file.fleet.bus.datagrams != "never":
        return warning("keys", "there is no fleet key, and so no datagram lane", "run covey deploy, and install again")
    return ok("keys", "its secret belongs to its listed key")


def check_extras(file: FleetFile, name: str) -> list[Finding]:
    try:
        file.require_extras(name)
    except InputError as error:
        return [fault(*error.args[:3])]
    return []


def check_disk(file: FleetFile) -> Finding:
    folder, megabytes = file.recordings, file.fleet.recording.megabytes
    if not megabytes:
        return ok("recording", "is off")
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))  # noqa: PTH110
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        return warning("recording", f"this user cannot write to {nearest}", "set recording.folder")
    free = shutil.disk_usage(nearest).free // 10**6
    if free + sum(path.stat().st_size for path in folder.glob("*.mcap")) // 10**6 < megabytes:
        return warning("recording", f"may take {megabytes} MB, and {free} are free", "lower recording.megabytes")
    return ok("recording", f"in {folder}, with {free} MB free")


async def check_own_address(name: str, address: Address, keys: Keys | None) -> Finding:
    bound = address._replace(host=address.host if address.is_loopback else "")
    try:
        socket.create_server(bound, family=socket.AF_INET6 if ":" in address.host else socket.AF_INET).close()
    except PermissionError:
        return fault("node", f"may not listen on port {address.port}", "choose a port over 1023")
    except OSError:
        own = await check_peer(name, address._replace(host=address.host or "127.0.0.1"), keys)
        return own._replace(subject="node", text=f"is running, and {own.text}" if not own.fix else own.text)
    return ok("node", f"is not running, and port {address.port} is free for it")


async def check_commands(endpoint: str) -> list[Finding]:
    """Listen for velocity commands on the local socket. There is no finding if a running node holds it."""
    if endpoint.startswith("ipc://") and _is_listened_on(endpoint.removeprefix("ipc://")):
        return []  # binding would take the path from it
    counts: Counter[str] = Counter()

    def take(data: bytes) -> None:
        try:
            counts["good"] += isinstance(local_messages.decode_input(data), Command)
        except BadFrame:
            counts["bad"] += 1

    context: Context = zmq.Context()
    with context, contextlib.closing(Subscriber(context, take)) as subscriber:
        try:
            subscriber.bind(endpoint)
        except zmq.ZMQError as error:
            return [] if error.errno == zmq.EADDRINUSE else [fault("cmd_vel", str(error), "set local.in")]
        await asyncio.sleep(LISTEN)
    if counts["bad"]:
        return [
            fault("cmd_vel", f"{counts['bad']} malformed messages came to {endpoint}", "see docs/robot-software.md")
        ]
    if not counts["good"]:
        fix = "have the robot's software send it, or the node takes the robot to stand"
        return [warning("cmd_vel", f"none came to {endpoint}", fix)]
    return [ok("cmd_vel", f"comes to {endpoint}")]


def _is_listened_on(path: str) -> bool:
    with socket.socket(socket.AF_UNIX) as caller:
        return caller.connect_ex(path) == 0
