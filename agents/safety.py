"""When a robot must stand, whatever steers it."""

import math

from covey.fusion.filter.state import Status

BLIND = 0.7  # s without a scan; the slowest lidar turns twice a second


class SafetyCheck:
    def __init__(self, has_lidar: bool) -> None:
        self._last_scan = -math.inf if has_lidar else math.inf

    def scanned(self, t: float) -> None:
        self._last_scan = t

    def must_stop(self, t: float, status: Status) -> bool:
        return status == Status.LOST or t - self._last_scan > BLIND
