"""Keeps one serial device going: opens it, greets it, stamps its samples, and notices when they stop.

A silent port is kept open and greeted again, since closing it would drop DTR, which resets some devices. It is opened
afresh only when its path leads elsewhere, or after a long silence.
"""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import structlog

from covey.sensors.axes import Mounting
from covey.sensors.codec import Reading
from covey.sensors.device import Device, Role
from covey.sensors.device_clock import Cadence, DeviceClock
from covey.sensors.port import Port, PortError, cause_of
from covey.sensors.protocols import ProtocolError, make_codec, resolve
from covey.sensors.rate_monitor import MIN_SILENCE, RateMonitor
from covey.sensors.samples import Sample

FIRST_RETRY, LAST_RETRY = 0.1, 0.5  # s between two attempts to open
GREETING_PAUSE = 0.2  # s between two handshakes
POLL_PERIOD = 0.1  # s between two looks at a device that may be silent
START_UP = 4.0  # s that a device may take over its first sample
LONGEST_SILENCE = 15.0  # s; a DWM1001 at rest reports every 10
RATE_SPAN = 3.0  # s over which a rate is measured before it is judged
MIN_RATES: dict[Role, float] = {"imu": 15.0, "radio": 0.8, "lidar": 3.0}  # for a device whose own is not stated
MIN_SHARE = 0.8  # of a stated rate
FULL_LINK = 0.95
MAX_CAUSES = 5  # that the log gives for one outage

log = structlog.get_logger()


@dataclass(frozen=True)
class Health:
    """A snapshot of one device's state."""

    open: bool
    silent: bool
    """No sample is coming: the port is shut, or has given none yet, or none for a few of its periods."""
    error: str | None
    """Why it is silent, once that is known."""
    samples: int
    bad_frames: int
    rate: float | None
    """Recent samples per second; for a lidar, turns."""
    warning: str | None
    """What is wrong with the rate."""


def rate_warning(device: Device, monitor: RateMonitor) -> str | None:
    """Return what is wrong with the measured rate and how to fix it, or None."""
    codec, rate = resolve(device.protocol), monitor.rate
    if rate is None:
        return None
    least = MIN_SHARE * device.rate if device.rate else MIN_RATES[codec.role]
    measured = f"{rate:.3g} {'turns' if codec.role == 'lidar' else 'samples'} a second"
    baud = device.baud or codec.baud
    if FULL_LINK < 10 * monitor.byte_rate / baud < 1 / FULL_LINK:  # more than that is no UART, and has no such limit
        return f"{measured} fill {baud} baud, so some may be lost; raise the baud rate, or have it send less"
    if rate < least:
        wanted = f"{device.rate:g} are expected" if device.rate else f"{least:g} or more are needed"
        return f"only {measured} come, and {wanted}; check its settings and the baud rate"
    return None


class SerialDriver:
    """Delivers one device's samples in the body frame and on the node's clock, and reconnects when it fails."""

    def __init__(self, device: Device, clock: Callable[[], float], deliver: Callable[[Sample], None]) -> None:
        self.device, self.port, self.codec = device, device.port, make_codec(device.protocol, device.setup)
        self.opened = asyncio.Event()
        self._clock, self._deliver, self._mounting = clock, deliver, Mounting(*device.mounting)
        self._log = log.bind(port=device.port, protocol=device.protocol)
        self._lost = asyncio.Event()
        self._error: str | None = None
        self._warning: str | None = None
        self._logged_causes: set[str] = set()
        self._samples = 0
        self._begin()

    def health(self) -> Health:
        is_open = self.opened.is_set()
        silent = not (is_open and self._monitor.has_begun) or self._lost.is_set()
        rate, warning = (None, None) if silent else (self._monitor.rate, self._warning)
        return Health(is_open, silent, self._error, self._samples, self.codec.bad_frames, rate, warning)

    async def run(self) -> None:
        retry = FIRST_RETRY
        while True:
            self._begin()
            try:
                await self._serve_port()
            except (*PortError, ProtocolError) as error:
                self._report("port failed; trying again", cause_of(error))
            retry = FIRST_RETRY if self._monitor.has_begun else min(2 * retry, LAST_RETRY)
            await asyncio.sleep(retry)

    def _begin(self) -> None:
        """Reset all state for a new opening of the port, for the device may have restarted."""
        bad_frames, self.codec = self.codec.bad_frames, make_codec(self.device.protocol, self.device.setup)
        self.codec.bad_frames = bad_frames
        self._device_clock, self._cadence = DeviceClock(self.codec.clock_wrap), Cadence()
        self._monitor, self._last_wall = RateMonitor(self._clock()), time.monotonic()
        self._unread, self._judged = 0, -math.inf
        self._refusal: str | None = None
        self._lost.clear()

    async def _serve_port(self) -> None:
        async with Port.opened(self.port, self.device.baud or self.codec.baud, self.codec, self._take) as port:
            self.opened.set()
            tasks = [asyncio.create_task(self._greet(port)), asyncio.create_task(self._watch(port))]
            try:
                await port.until_failure()
            finally:
                self.opened.clear()
                for task in tasks:
                    task.cancel()

    async def _greet(self, port: Port) -> None:
        while True:
            self._refusal = await port.greet()
            await asyncio.sleep(GREETING_PAUSE)
            await self._lost.wait()

    async def _watch(self, port: Port) -> None:
        """Watch for silence. It must show on both the node's clock and the wall's, since an emulation's may race."""
        while True:
            await asyncio.sleep(self._last_wall + MIN_SILENCE - time.monotonic())
            if time.monotonic() - self._last_wall > MIN_SILENCE - POLL_PERIOD / 10:
                await asyncio.sleep(POLL_PERIOD)  # if it was this process that stalled, the samples are waiting
            quiet, wall_quiet = self._clock() - self._monitor.last, time.monotonic() - self._last_wall
            if quiet <= self._monitor.silence or wall_quiet <= MIN_SILENCE:
                self._judge_rate()
                continue
            self._lost.set()
            if self._monitor.has_begun or wall_quiet > START_UP:
                self._report("device silent", self._why_silent())
            if port.is_replaced():
                port.fail(OSError("the device has gone"))
            elif min(quiet, wall_quiet) > LONGEST_SILENCE:
                port.fail(OSError(self._why_silent()))

    def _why_silent(self) -> str:
        if self._refusal:
            return self._refusal
        return (
            "bytes come, but no samples; check the protocol and the baud rate" if self._unread > 100 else "no samples"
        )

    def _judge_rate(self) -> None:
        if self._monitor.span >= RATE_SPAN and self._monitor.last >= self._judged + RATE_SPAN:
            self._judged = self._monitor.last
            before, self._warning = self._warning, rate_warning(self.device, self._monitor)
            if self._warning and not before:
                self._log.warning("low rate", cause=self._warning)

    def _report(self, event: str, cause: str) -> None:
        """Log each cause once in an outage."""
        if cause not in self._logged_causes and len(self._logged_causes) < MAX_CAUSES:
            self._logged_causes.add(cause)
            self._log.warning(event, cause=cause)
        self._error = cause

    def _take(self, readings: Sequence[Reading], data: bytes) -> None:
        samples = [self._mounting.to_body(reading.sample) for reading in readings if reading.sample is not None]
        now = self._clock()
        self._monitor.add(now, samples, len(data))
        if not samples:
            self._unread += len(data)
            return
        if self._error is not None:
            self._log.info("device back")
            self._logged_causes.clear()
        self._error, self._refusal, self._unread, self._last_wall = None, None, 0, time.monotonic()
        self._lost.clear()
        self._samples += len(samples)
        # The pieces of a scan come as the beam passes them, and only the newest turn is used.
        if math.isfinite(samples[0].t) or self.codec.role == "lidar":
            samples = self._device_clock.stamp(samples, now)
        else:
            samples = self._cadence.stamp(samples, now, self._monitor.rate)
        for sample in samples:
            self._deliver(sample)
