"""All the checks of one node. Those that listen do so at the same time."""

import asyncio

from covey.deploy.anchor_geometry import layout_faults
from covey.deploy.doctor import machine
from covey.deploy.doctor.devices import check_device
from covey.deploy.doctor.finding import Finding, Verdict, fault, ok, warning
from covey.deploy.doctor.links import measure_links
from covey.deploy.doctor.peers import check_link
from covey.deploy.doctor.ranging import check_ranging
from covey.deploy.fleet import FleetFile
from covey.sensors.samples import Sample

MAX_AT_ONCE = 50  # peers


async def examine(file: FleetFile, name: str) -> list[Finding]:
    fleet, member = file.fleet, file.member(name)
    file.check_code([name])
    of_keys = machine.check_keys(file, name)
    lacking = machine.check_extras(file, name)
    findings = [_check_anchors(file), of_keys, *lacking, machine.check_disk(file)]
    if not member.is_anchor and not member.reads_ranges:
        findings.append(warning("radio", "it reads none, so it has only the ranges that peers measure to it"))

    ranges: list[Sample] = []
    checks = [check_device(name, *device, file.radio_names(name), ranges) for device in file.devices(name).items()]
    if member.local and not member.ros:
        checks.append(machine.check_commands(member.local.input))
    if member.ros and not lacking:
        from covey.deploy.doctor.ros import check_ros

        checks.append(check_ros(file, name, member.ros, ranges))
    if of_keys.verdict != Verdict.FAULT:
        checks.append(_check_bus(file, name))
    elif len(fleet.addresses) > 1:
        checks.append(_unchecked())
    findings += [finding for found in await asyncio.gather(*checks) for finding in found]
    return findings + check_ranging(file.settings(name), ranges)  # last, for it may compile, which holds up the loop


def _check_anchors(file: FleetFile) -> Finding:
    anchors = file.fleet.anchors
    for text in layout_faults(list(anchors.values()), file.fleet.motion == "planar", file.fleet.side):
        if anchors or not file.fleet.mapping:
            return (fault if anchors else warning)("anchors", *text.split("; ", 1))
    return ok("anchors", f"{len(anchors)}, well spread" if anchors else "none are needed for mapping")


async def _check_bus(file: FleetFile, name: str) -> list[Finding]:
    wiring, turns = file.bus_wiring(name, as_guest=True), asyncio.Semaphore(MAX_AT_ONCE)
    keys, addresses, measuring = wiring.keys, wiring.peers, asyncio.create_task(measure_links(wiring, name))

    async def check(peer: str) -> Finding:
        async with turns:
            if peer != name:
                return await check_link(peer, addresses[peer], keys, wiring.datagrams, measuring)
            own, _ = await asyncio.gather(machine.check_own_address(name, addresses[name], keys), measuring)
            return own

    return await asyncio.gather(*map(check, sorted(addresses, key=name.__ne__)))


async def _unchecked() -> list[Finding]:
    return [warning("peers", "cannot be checked without keys")]
