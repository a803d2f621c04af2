"""What emulated devices do with the bytes that they are sent. Each starts as the real one does when it is powered."""

import re
import struct
import time

from covey.sensors.devices import dwm1001, mauwb, rplidar, vectornav, witmotion, xsens

MAX_PENDING = 4096  # bytes of a request that has not ended


class Firmware:
    """Sends its samples unasked, and heeds nothing."""

    greeting = b""
    """What it says when it is powered."""

    def __init__(self) -> None:
        self._pending = b""

    @property
    def sending(self) -> bool:
        return True

    def answer(self, data: bytes) -> bytes:
        return b""

    def _requests(self, data: bytes, pattern: bytes) -> list[re.Match[bytes]]:
        """The whole requests that have come by now."""
        self._pending = self._pending[-MAX_PENDING:] + data
        found = list(re.finditer(pattern, self._pending, re.DOTALL))
        self._pending = self._pending[found[-1].end() :] if found else self._pending
        return found


class XsensFirmware(Firmware):
    greeting = xsens.message(xsens.WAKE_UP)

    def __init__(self) -> None:
        super().__init__()
        self.measuring = True
        self.outputs = {xsens.TIME: xsens.EVERY_PACKET, xsens.RATE: xsens.USUAL_RATE}

    @property
    def sending(self) -> bool:
        return self.measuring and xsens.RATE in self.outputs

    def answer(self, data: bytes) -> bytes:
        replies = b""
        for request in self._requests(data, _XBUS_FRAME):
            if sum(request[0][1:]) % 256 == 0:
                replies += self._obey(request[0][2], request[0][4:-1])
        return replies

    def _obey(self, kind: int, payload: bytes) -> bytes:
        if kind in (xsens.GO_TO_CONFIG, xsens.GO_TO_MEASUREMENT, xsens.WAKE_UP + 1):
            self.measuring = kind == xsens.GO_TO_MEASUREMENT
            return b"" if kind == xsens.WAKE_UP + 1 else xsens.message(kind + 1)
        if kind == xsens.OUTPUTS and not self.measuring and len(payload) % 4 == 0:
            self.outputs = dict(struct.iter_unpack(">HH", payload)) or self.outputs
            return xsens.message(kind + 1, b"".join(struct.pack(">HH", *output) for output in self.outputs.items()))
        return xsens.message(xsens.ERROR, b"\x04")


_XBUS_FRAME = rb"\xfa\xff.(?:%s)." % b"|".join(rb"\x%02x.{%d}" % (size, size) for size in range(255))


class WitMotionFirmware(Firmware):
    def __init__(self) -> None:
        super().__init__()
        self.contents = 0x1E
        self._unlocked = False

    @property
    def sending(self) -> bool:
        return bool(self.contents & 0x04)

    def answer(self, data: bytes) -> bytes:
        for request in self._requests(data, rb"\xff\xaa(.)(..)"):
            if request[1] == b"\x02" and self._unlocked:
                self.contents = int.from_bytes(request[2], "little")
            self._unlocked = self._unlocked or request[0] == witmotion.UNLOCK
        return b""


class VectorNavFirmware(Firmware):
    def __init__(self) -> None:
        super().__init__()
        self.paused, self.sentence = False, 14

    @property
    def sending(self) -> bool:
        return not self.paused and self.sentence in (8, 14, 19)

    def answer(self, data: bytes) -> bytes:
        requests = self._requests(data, rb"\$([^$*]*)\*(\w{2,4})\r?\n")
        return b"".join(vectornav.sentence(self._obey(*request.groups())) for request in requests)

    def _obey(self, body: bytes, digits: bytes) -> bytes:
        if digits != b"XX" and not vectornav.sentence(body).endswith(b"*%s\r\n" % digits):
            return b"VNERR,03"
        if body in (b"VNASY,0", b"VNASY,1"):
            self.paused = body.endswith(b"0")
        elif chosen := re.fullmatch(rb"VNWRG,0?6,(\d{1,3})", body):
            self.sentence = int(chosen[1])
        else:
            return b"VNERR,04"
        return body


class Dwm1001Firmware(Firmware):
    BANNER = b"\r\nDWM1001 TWR Real Time Location System\r\n\r\n Help      :  ? or help\r\n\r\n"

    def __init__(self) -> None:
        super().__init__()
        self.asleep = self.in_shell = self.reporting = False
        self.last_command = b""
        self._first_return = -1.0

    @property
    def sending(self) -> bool:
        return self.in_shell and self.reporting

    def answer(self, data: bytes) -> bytes:
        replies = b""
        for byte in data:
            if self.asleep:
                self.asleep = False
            else:
                replies += (self._type if self.in_shell else self._knock)(bytes([byte]))
        return replies

    def _knock(self, byte: bytes) -> bytes:
        now, first = time.monotonic(), self._first_return
        self._first_return = now if byte == b"\r" else -1.0
        if byte != b"\r":
            return b"\x40\x01\x01" if byte.isalpha() else b""
        if first < 0 or now - first > 1.0:
            return b""
        self.in_shell, self._first_return = True, -1.0
        return self.BANNER + dwm1001.PROMPT

    def _type(self, byte: bytes) -> bytes:
        if byte != b"\r":
            echo = byte if b" " <= byte <= b"~" else b""
            self._pending = self._pending[-MAX_PENDING:] + echo
            return echo
        command, self._pending = self._pending.strip() or self.last_command, b""
        self.last_command = command
        if command == b"lec":
            self.reporting = not self.reporting
        elif command in (b"quit", b"reset"):
            self.in_shell, self.reporting, self.last_command = False, self.reporting and command == b"quit", b""
            return b"\r\n"
        return b"\r\n" + dwm1001.PROMPT


class Dwm3001Firmware(Firmware):
    """It runs one session, and refuses to start another until that has been stopped."""

    def __init__(self) -> None:
        super().__init__()
        self.session = b""

    @property
    def sending(self) -> bool:
        return bool(self.session)

    def answer(self, data: bytes) -> bytes:
        return b"".join(found[0] + self._obey(found[1]) for found in self._requests(data, rb"([ -~]+)\r\n?"))

    def _obey(self, command: bytes) -> bytes:
        if command == b"STOP":
            self.session = b""
        elif self.session:
            return b"error incompatible mode\r\n"
        elif re.fullmatch(rb"(INITF|RESPF) -MULTI -ADDR=\d+ -PADDR=(\d+|\[\d+(,\d+){0,7}\])", command):
            self.session = command
        else:
            return b"error unknown command\r\n"
        return b"ok\r\n"


class MaUwbFirmware(Firmware):
    def __init__(self) -> None:
        super().__init__()
        self.reporting = False

    @property
    def sending(self) -> bool:
        return self.reporting

    def answer(self, data: bytes) -> bytes:
        requests = [found[0] for found in self._requests(data, rb"AT[ -~]*\r\n")]
        self.reporting |= mauwb.REPORTS_ON in requests
        return b"OK\r\n" * len(requests)


class RpLidarFirmware(Firmware):
    """An A2, whose motor must be asked for."""

    def __init__(self) -> None:
        super().__init__()
        self.scanning = self.turning = False
        self.error = 0

    @property
    def sending(self) -> bool:
        return self.scanning and self.turning

    def answer(self, data: bytes) -> bytes:
        return b"".join(self._obey(found[0]) for found in self._requests(data, rb"\xa5(?:\xf0\x02...|[\x00-\x7f])"))

    def _obey(self, request: bytes) -> bytes:
        if request[1] == 0xF0:
            if request[5] == 0xA5 ^ 0xF0 ^ 0x02 ^ request[3] ^ request[4]:
                self.turning = any(request[3:5])
            return b""
        self.scanning = request == rplidar.SCAN and not self.error  # any other request ends a scan
        if request == rplidar.RESET:
            self.error, self.turning = 0, False
            return b"RP LIDAR System.\r\n"
        if request == rplidar.GET_HEALTH:
            return rplidar.HEALTH_REPLY + struct.pack("<BH", 2 if self.error else 0, self.error)
        if request == rplidar.GET_INFO:
            return rplidar.INFO_REPLY + bytes([40, 24, 1, 4]) + bytes(16)
        return rplidar.SCAN_REPLY if self.scanning else b""


FIRMWARE: dict[str, type[Firmware]] = {
    "xsens": XsensFirmware,
    "witmotion": WitMotionFirmware,
    "vectornav": VectorNavFirmware,
    "dwm1001": Dwm1001Firmware,
    "dwm3001": Dwm3001Firmware,
    "mauwb": MaUwbFirmware,
    "rplidar": RpLidarFirmware,
}
