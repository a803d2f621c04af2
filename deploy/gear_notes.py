"""What a fleet file asks of its robots' devices that is valid, yet is not likely to work."""

from covey.deploy.schema import Fleet
from covey.files.wording import abridged
from covey.sensors.devices.dwm3001 import MAX_RESPONDERS
from covey.sensors.devices.witmotion import USUAL_BURST, WitMotion
from covey.sensors.protocols import max_anchors

BITS_PER_BYTE = 10


def device_notes(fleet: Fleet) -> list[str]:
    notes = []
    protocols = {name: radio.protocol or "" for name in fleet.agents if (radio := fleet.nodes[name].radio)}
    if not fleet.anchors and (tags := [name for name, protocol in protocols.items() if max_anchors(protocol)]):
        notes.append(f"the radios of {abridged(tags)} range only to anchors, and there are none; see docs/devices.md")
    initiators = [name for name, protocol in protocols.items() if protocol == "dwm3001"]
    if len(initiators) > 1:
        notes.append(f"a dwm3001 anchor answers one tag, so {abridged(initiators)} cannot share the anchors")
    if initiators and sum(bool(fleet.nodes[name].radio) for name in fleet.anchors) > MAX_RESPONDERS:
        notes.append(f"a dwm3001 ranges only to the first {MAX_RESPONDERS} anchors")
    for name, node in fleet.nodes.items():
        if not ((imu := node.imu) and imu.protocol == "witmotion" and imu.rate):
            continue
        if imu.rate * USUAL_BURST * BITS_PER_BYTE > (baud := imu.baud or WitMotion.baud):
            cause = f"{imu.rate:g} Hz of a WitMotion's usual frames do not fit in {baud} baud"
            notes.append(f"{name}: {cause}; raise its baud rate with the maker's tool, and write it as baud")
    return notes
