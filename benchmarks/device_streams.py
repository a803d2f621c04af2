"""What each device sends in one second at its full rate, and ways to damage that."""

import binascii
import math
import random
import struct
from collections import Counter

import numpy as np

from covey.sensors.device import RadioSetup
from covey.sensors.devices import rplidar, vectornav, xsens
from covey.sensors.protocols import CODECS, resolve
from covey.sensors.samples import Exchange, Gyro, Ranges, Scan

FULL_RATES = {
    "xsens": "400 Hz of counter, time, attitude, acceleration, rate, field and status",
    "witmotion": "200 Hz of acceleration, rate, angles and field",
    "vectornav": "200 Hz of VNYMR",
    "linktrack": "200 Hz of NodeFrame3 with 30 peers",
    "dwm1001": "10 Hz of `lec` with 4 anchors",
    "dwm3001": "50 Hz of records with 4 anchors",
    "mauwb": "100 Hz of lines with 8 anchors",
    "pattern": "200 lines of the Arduino example",
    "timestamps": "1,000 exchanges",
    "rplidar": "20,000 beams, which fill 1,000,000 baud",
    "ld06": "4,500 beams",
}
SETUP = RadioSetup("0", ("3",))  # what starts a radio that sends `example`


def turn(t, beams, draws):
    """In a room with some beams lost."""
    ranges = [0 if draws.random() < 0.2 else 3000 + 900 * math.sin(9 * beam / beams) for beam in range(beams)]
    return Scan(t, 0.0, math.tau / beams, np.array(ranges).astype("<u2").tobytes())


def example(protocol, t):
    """What such a device sends at one time."""
    if protocol == "timestamps":
        return [Exchange(t, "3", 1, 2, 3, 4)]
    role = resolve(protocol).role
    if role == "lidar":
        return [Scan(t, 0.0, math.tau / 360, np.arange(1000, 1360).astype("<u2").tobytes())]
    return [Gyro(t, [0.5, 0.25, -1.0]) if role == "imu" else Ranges(t, [resolve(protocol).peer_id(3)], [4.5])]


def one_second(protocol, seed=1):
    """A list of frames; for the RPLIDAR, of turns."""
    draws, encode = random.Random(seed), CODECS[protocol]().encode

    def numbers(count):
        return [draws.uniform(-1, 1) for _ in range(count)]

    def ranges(t, count):
        return Ranges(t, [str(peer) for peer in range(count)], [20 + 19 * number for number in numbers(count)])

    def xsens_packet(index):
        items = [(0x1020, index.to_bytes(2)), (xsens.TIME, (25 * index).to_bytes(4)), (0xE020, bytes(4))]
        for kind, count in ((0x2010, 4), (0x4020, 3), (xsens.RATE, 3), (0xC020, 3)):
            items.append((kind, struct.pack(f">{count}f", *numbers(count))))
        return xsens.message(xsens.MTDATA2, b"".join(struct.pack(">HB", k, len(data)) + data for k, data in items))

    match protocol:
        case "xsens":
            return [xsens_packet(index) for index in range(400)]
        case "witmotion":
            return [sealed(protocol, bytes([0x51 + index % 4]) + draws.randbytes(8)) for index in range(800)]
        case "vectornav":
            return [encode(Gyro(0.0, numbers(3))) for _ in range(200)]
        case "linktrack":
            return [encode(ranges(index / 200, 30)) for index in range(200)]
        case "dwm1001":
            return [encode(ranges(0.0, 4)) for _ in range(10)]
        case "dwm3001":
            return [encode(ranges(0.0, 4)) for _ in range(50)]
        case "mauwb":
            return [encode(ranges(0.0, 8)) for _ in range(100)]
        case "pattern":
            return [encode(ranges(0.0, 1)) for _ in range(200)]
        case "timestamps":
            stamps = ([draws.getrandbits(40) for _ in range(4)] for _ in range(1000))
            return [encode(Exchange(index / 1000, str(index % 30), *four)) for index, four in enumerate(stamps)]
        case "rplidar":
            return [encode(turn(0.0, 2000, draws)) for _ in range(10)]
    data = b"".join(encode(turn(index / 10, 456, draws)) for index in range(10))
    return [data[at : at + 47] for at in range(0, 375 * 47, 47)]


def sealed(protocol, body):
    """`body` as a frame that passes the protocol's checksum, so that damage gets behind it."""
    match protocol:
        case "xsens":
            return xsens.message(body[0], body[1:2000]) if body else b""
        case "witmotion" | "linktrack":
            return b"\x55" + body + bytes([(0x55 + sum(body)) % 256])
        case "vectornav":
            return vectornav.sentence(body)
        case "timestamps":
            frame = b"\xc0\x7e" + body
            return frame + binascii.crc_hqx(frame, 0).to_bytes(2, "little")
        case "ld06":
            crc = 0
            for byte in (frame := b"\x54\x2c" + body):
                crc ^= byte
                for _ in range(8):
                    crc = (crc << 1 ^ (0x4D if crc & 0x80 else 0)) & 0xFF
            return frame + bytes([crc])
        case "rplidar":
            return rplidar.SCAN_REPLY + body
    return body + b"\r\n"


def unsealed(protocol, frame):
    if protocol == "xsens":
        return frame[2:3] + frame[4:-1]
    start, end = {
        "vectornav": (1, -5),
        "timestamps": (2, -2),
        "ld06": (2, -1),
        **dict.fromkeys(("dwm1001", "dwm3001", "mauwb", "pattern"), (0, -2)),
        "rplidar": (0, 600),
    }.get(protocol, (1, -1))
    return frame[start:end]


def damaged(frame, draws):
    """Cut short, with bytes lost, changed or repeated, or replaced by noise."""
    at, size = draws.randrange(len(frame)), draws.randint(1, 40)
    return draws.choice(
        [
            frame[:at],
            frame[:at] + frame[at + size :],
            frame[:at] + bytes([frame[at] ^ draws.randint(1, 255)]) + frame[at + 1 :],
            frame[: at + size] + frame[at:],
            draws.randbytes(10 * size),
        ]
    )


def held_bytes(thing):
    """The size of all that a codec holds."""
    if isinstance(thing, bytes | bytearray | str):
        return len(thing)
    if isinstance(thing, list | tuple):
        return sum(map(held_bytes, thing))
    return held_bytes(list(vars(thing).values())) if hasattr(thing, "__dict__") else 8


def items(readings):
    """What counts as one thing read: a beam, or else a whole reading."""
    for reading in readings:
        if isinstance(reading.sample, Scan):
            yield from zip((reading.sample.angles() % math.tau).round(3), reading.sample.ranges(), strict=True)
        else:
            yield repr(reading)


def after_damage(protocol, seed, amount=1_000_000):
    """The share of the sound frames that are read, what is read that was never sent, and the most bytes held."""
    draws, frames, codec = random.Random(seed), one_second(protocol, seed), CODECS[protocol]()
    if protocol == "rplidar":
        frames = [turn[at : at + 1000] for turn in frames for at in range(0, len(turn), 1000)]
    start = rplidar.SCAN_REPLY if protocol == "rplidar" else b""
    meanings = {frame: list(items(CODECS[protocol]().decode(start + frame, final=True))) for frame in frames}
    known = {item for meaning in meanings.values() for item in meaning}
    sound = harm = read = false = most_held = 0
    while harm < amount:
        # The damaged frame is another than the sound one, so that nothing that is left of it counts.
        broken, frame = draws.sample(frames, 2)
        broken = damaged(broken, draws)
        data, size = broken + frame, draws.randint(1, 300)
        harm += len(broken)
        found = []
        for at in range(0, len(data), size):
            found += codec.decode(data[at : at + size])
            most_held = max(most_held, held_bytes(codec))
        found = Counter(items([*found, *codec.decode(b"", final=True)]))
        sound += len(meanings[frame])
        read += (found & Counter(meanings[frame])).total()
        false += sum(item not in known for item in found)
    for _ in range(amount // 1000):
        codec.decode(draws.randbytes(1000))
        most_held = max(most_held, held_bytes(codec))
    return read / sound, false / sound, most_held
