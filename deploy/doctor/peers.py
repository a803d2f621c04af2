"""Checks that a peer can be heard."""

import os

from covey.bus.connection_probe import SAME_BUNDLES, Failure, probe_connection
from covey.bus.curve import Keys
from covey.bus.envelope import Refused, unseal
from covey.deploy.doctor.finding import Finding, fault, ok
from covey.runtime.addresses import Address
from covey.runtime.peers import resolve

TIMEOUT = 4.0  # s for each stage; a node sends at least once a second


async def check_peer(name: str, address: Address, keys: Keys | None) -> Finding:
    subject = f"peer {name}"
    try:
        found = await resolve(address)
    except OSError:
        return fault(
            subject, f"is silent: the name {address.host} is not found", "switch it on, or give its IP address"
        )
    try:
        heard = await probe_connection(*found, name, keys, TIMEOUT)
    except ConnectionRefusedError:
        return fault(subject, f"is silent: nothing listens at {address}", f"start it: covey node FLEET --id {name}")
    except OSError as error:
        cause = os.strerror(error.errno).lower() if error.errno else "no answer"
        return fault(subject, f"is silent: {cause} at {address}", "check its power, the network and any firewall")
    if isinstance(heard, Failure):
        return fault(subject, f"{address} {heard.value}", heard.fix)
    try:
        source = unseal(heard).source
    except Refused:
        return fault(subject, f"{address} sends what this covey cannot read", SAME_BUNDLES)
    if source != name:
        return fault(subject, f"{address} calls itself {source[:32]!r}", "check the addresses, and its --id")
    return ok(subject, f"heard at {address}")
