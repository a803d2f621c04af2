"""What a fleet file asks of its robots' devices and of ROS 2 that is valid, yet is not likely to work."""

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


def ros_notes(fleet: Fleet) -> list[str]:
    """Note the topics on which robots would cross. Only each robot's own environment can keep them apart then."""
    robots = {name: node.ros for name, node in fleet.nodes.items() if node.ros}
    clashing = [name for name in robots if fleet.tf_clashes(name)]
    on_tf = [name for name in clashing if "/tf" in robots[name].tf_topics(clashes=True)]
    driven = {
        name: {ros.whole(topic) for topic in (ros.odom or ros.cmd_vel, ros.drive) if topic}
        for name, ros in robots.items()
    }
    crossing = [
        name
        for name, ros in robots.items()
        if any(peer != name and driven[peer] & driven[name] and ros.may_hear(robots[peer]) for peer in robots)
    ]
    notes, unless = [], "unless each has its own ROS_DOMAIN_ID, or ROS_LOCALHOST_ONLY=1"
    if crossing:
        notes.append(f"{abridged(crossing)} get each other's commands, {unless}; give each a ros.namespace")
    if len(on_tf) > 1:
        fix = "give each a ros.namespace and leave out ros.tf, or give each its own ros.body"
        notes.append(f"{abridged(on_tf)} clash on /tf, {unless}; {fix}")
    if moved := [name for name in clashing if name not in on_tf and "tf" not in robots[name].model_fields_set]:
        notes.append(f"{abridged(moved)} would clash on /tf, so each uses only its namespace's tf and tf_static")
    return notes
