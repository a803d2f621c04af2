"""What a rehearsal cannot do. Each check raises SettingError, with the key in the fleet file."""

from collections.abc import Collection
from pathlib import Path

from covey.deploy.fleet import FleetFile
from covey.deploy.schema import Fleet
from covey.files.settings import SettingError
from covey.scenarios.faults.schema import Fault, Network
from covey.scenarios.schema import RunSettings
from covey.simulator.devices.rig import check_port_path


def check_faults(fleet: Fleet, settings: RunSettings, raw_timestamps: bool) -> None:
    """Refuse the faults that need something which this fleet does not have."""
    settings.check_faults(fleet.agents, fleet.anchors)
    for index, fault in enumerate(settings.faults):
        path = ("faults", index, fault.kind)
        if fault.lie:
            raise SettingError(path, "a rehearsal plays no landmarks or targets to lie about", "use covey run")
        if fault.clock_reset and not raw_timestamps:
            raise SettingError(path, "these radios give ranges, which hide their clocks", "leave it out")
        for name in fault.pause or ():
            if name not in fleet.addresses:
                raise SettingError(path, f"{name} has no computer to pause", "use kill, which silences its radio")
        for name in fault.unplug or ():
            node = fleet.nodes[name]
            fitted = {"imu": node.has_gyro, "radio": node.reads_ranges, "lidar": node.has_lidar}
            if not (fitted[fault.device] if fault.device else any(fitted.values())):
                raise SettingError(path, f"{name} has no {fault.device or 'device'}", "name one that it has")


def check_external(settings: RunSettings, external: Collection[str]) -> None:
    """Refuse what would have to be done to a node that the user starts: signals, and the link model in its inbox."""
    for name in external:
        cause = f"cannot act on {name}, which you start yourself"
        if settings.network != Network():
            raise SettingError(("network",), cause, "let the rehearsal start it, or add --set network={}")
        for index, fault in enumerate(settings.faults):
            if _needs_the_process(fault, name):
                fix = "let the rehearsal start it, or leave the fault out, as with --set faults=[]"
                raise SettingError(("faults", index, fault.kind), cause, fix)


def _needs_the_process(fault: Fault, name: str) -> bool:
    if fault.network is not None:
        return name in (fault.receivers or [name])
    return fault.partition is not None or fault.strikes("kill", name) or fault.strikes("pause", name)


def check_own_paths(file: FleetFile) -> None:
    """With no loopback copy, one machine plays all the robots at the file's own paths, so no two may share one."""
    taken: set[str] = set()
    for name in file.fleet.agents:
        if not (local := file.fleet.nodes[name].local):
            raise SettingError(("nodes", name), "has no local sockets to take its commands", "add local")
        ports = {device.port for device in file.devices(name).values()}
        for used in sorted(own := ports | {local.input, local.out}):
            if used in taken or (used.startswith("/dev/") and not used.startswith("/dev/shm/")):
                fix = "leave out --devices-only, or give each robot paths and sockets of its own, outside /dev"
                raise SettingError(("nodes", name), f"{used} cannot be emulated where it is", fix)
        for port in ports:
            check_port_path(Path(port))
        taken |= own
