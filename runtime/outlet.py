"""Where a node's poses and drive commands leave for the robot's own software: the local socket, and ROS 2."""

import time
from typing import Any

import zmq

from covey.bus.transport import Context, Publisher
from covey.sensors.local_messages import encode_drive
from covey.sensors.samples import Vector

LAST_WORD = 0.5  # s that the closing stop has to reach the robot
STILL = (0.0, 0.0, 0.0)


class Outlet:
    def __init__(self, context: Context, endpoint: str, ros: dict[str, Any] | None = None) -> None:
        """Bind the socket, or raise ZMQError. `ros` holds the node's keys of that name."""
        self._socket, self._ros = Publisher(context), None
        try:
            self.endpoint = self._socket.bind(endpoint)
        except zmq.ZMQError:
            self._socket.close()
            raise
        if ros is not None:
            from covey.runtime.ros.participant import DriveWriter
            from covey.runtime.ros.settings import Ros

            self._ros = DriveWriter(Ros.model_validate(ros))

    def publish(self, data: bytes) -> None:
        self._socket.send(data)
        if self._ros:
            self._ros.keep_up()

    def drive(self, v: Vector, w: Vector, t: float, reason: str | None) -> None:
        """`t` is when the command was made, on the machine's monotonic clock."""
        self._socket.send(encode_drive(v, w, t, reason))
        if self._ros:
            self._ros.send(v, w, time.monotonic() - t)

    def expect_step(self, due: float) -> None:
        """Only a watchdog has a use for this."""

    def close(self) -> None:
        """Send the closing stop."""
        self.drive(STILL, STILL, time.monotonic(), "shutdown")
        self._socket.close(LAST_WORD)
        if self._ros:
            self._ros.close(LAST_WORD)
