"""Every parser of ours, as a function of bytes that must not raise, with inputs to start from."""

import contextlib
import gc
import io
import itertools
import json
import math
import shutil
import struct
import zlib
from collections.abc import Callable
from typing import NamedTuple

import msgpack
from PIL import Image

from benchmarks.device_streams import held_bytes, one_second, sealed, unsealed
from benchmarks.harness import OUT, ROOT, result
from covey.agents.events import Received
from covey.bus.datagrams.pieces import MAX_UNFINISHED, Packer
from covey.bus.datagrams.session import EVERYONE
from covey.bus.envelope import seal, unseal
from covey.cli.decode import Printer
from covey.deploy.fleet import load_fleet
from covey.deploy.keys import renew_keys
from covey.experiments.evaluation.result_folder import claim_folder
from covey.experiments.evaluation.results import Results
from covey.experiments.planning.of_scenario import plan_scenario
from covey.experiments.runners.replay.inputs import open_replay
from covey.files.errors import InputError
from covey.recording.anchor_ranges import read_anchor_ranges, read_heights
from covey.recording.g2o import read_g2o
from covey.recording.mcap_file import RecordingReader, RecordingWriter
from covey.runtime.life import Life, RecordedLife
from covey.scenarios.loading.scenario import LIBRARY, load_scenario
from covey.scenarios.maps.reading import read_map
from covey.sensors import local_messages
from covey.sensors.codec import BadFrame
from covey.sensors.device_clock import DeviceClock
from covey.sensors.devices import rplidar, xsens
from covey.sensors.protocols import CODECS
from covey.sensors.samples import View
from tests.bus.datagrams.air import Air
from tests.recording.test_bags import example_messages, write_bag

MAX_HELD = 8192  # bytes in a codec

# Short runs, whose recordings give true messages, and nodes with some history to hand them to.
RUNS = {
    "mapping": ("rendezvous", "duration=20", "mapping.submap=5", "faults=[]", "targets={}", "filter.particles=50"),
    "mission": ("dead_ends", "duration=20", "agents.count=3", "filter.particles=50"),
    "tiny": ("warehouse", "duration=1", "faults=[]", "agents.count=2", "score.from=0", "filter.particles=50"),
}
EXTRA_FRAMES = {
    "xsens": [xsens.message(0xC1, b"\x80\x20\x00\x64"), xsens.message(0x36, b"\x20\x36\x12" + bytes(18))],
    "vectornav": [
        sealed("vectornav", b"VNQMR" + b",+0.5" * 13 + b",T12,S0F"),
        sealed("vectornav", b"VNIMU" + b",1" * 11),
    ],
    "linktrack": [sealed("linktrack", b"\x04\x85\x00" + bytes(114) + b"\x01" + bytes(13))],
    "dwm1001": [
        b"dwm> 0A01[1.00,2.00,3.00]=4.00 le_us=1 est[1.00,2.00,nan,50]\r\n",
        b"POS,0,0A01,1.00,2.00,3.00,9,x0D\r\n",
    ],
    "dwm3001": [b'{"Block":0, "results":[{"Addr":"0xdc4c","Status":"Ok","D_cm":39},{"Addr":"0x0001","Status":"Err"}]}'],
    "mauwb": [b"AT+RANGE=tid:1,timer:5,mask:01,seq:63,range:(30,0),rssi:(-77.93,0.00)\r\n"],
    "rplidar": [rplidar.HEALTH_REPLY + bytes(3) + rplidar.INFO_REPLY + bytes(20)],
}


class Target(NamedTuple):
    run: Callable[[bytes], None]
    seeds: list[bytes]
    packed: bool = False
    """Whether its inputs are msgpack."""


def record_runs():
    for label, (scenario, *overrides) in RUNS.items():
        result(f"fuzz/{label}", "sim", scenario, *overrides, record=True)


def codec(protocol, folder):
    def readings(chunks):
        decoder = CODECS[protocol]()
        found = [reading for chunk in chunks for reading in decoder.decode(chunk)]
        assert held_bytes(decoder) < MAX_HELD, "a buffer grows"
        return [*found, *decoder.decode(b"", final=True)]

    def run(data):
        stream, size = sealed(protocol, data) + data, 1 + zlib.crc32(data) % 64
        whole = readings([stream])
        chunked = readings([stream[at : at + size] for at in range(0, len(stream), size)])
        assert repr(whole) == repr(chunked), "the chunks matter"
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            Printer(CODECS[protocol]()).take(whole, stream)

    frames = one_second(protocol)[:4] + EXTRA_FRAMES.get(protocol, [])
    return Target(run, [b"".join(frames)[:3000], *(unsealed(protocol, frame) for frame in frames)])


class Relived:
    """A node that lives its recording over and over, a step for each input. So a fault may need earlier inputs too."""

    def __init__(self, label):
        recorded = RecordedLife(OUT / "fuzz" / label / "recording" / "r1.1.mcap")
        self._birth, self._steps, self._left = recorded.birth, list(recorded.steps()), []
        self.events = [event for _, events in self._steps for event in events]
        self.envelopes = [unseal(event.data) for event in self.events if isinstance(event, Received)]

    def step(self, change):
        """`change` is given the step's time and its events but for the tick, and returns those to take."""
        if not self._left:
            self._life, self._left = Life(self._birth, None), self._steps[::-1]
            gc.collect()  # the last life holds a chart in a cycle, and many would pass for a leak
        now, events = self._left.pop()
        left, self._left = self._left, []  # after a fault, the node starts afresh
        for action in self._life.take(now, [*change(now, events[:-1]), events[-1]]):
            assert not hasattr(action, "estimate") or math.isfinite(action.estimate.position.sum()), "the pose is lost"
        if len(left) % 10 == 0:
            self._life.snapshot()
            json.dumps(self._life.node.behaviour_report())
        self._left = left


def local(folder):
    node = Relived("mapping")

    def run(data):
        with contextlib.suppress(BadFrame):
            local_messages.decode_command("drive", data)
        with contextlib.suppress(BadFrame):
            if (sample := local_messages.decode_input(data)) is not None:
                node.step(lambda now, events: [*events, *DeviceClock().stamp([sample], now)])

    view = View(1.0, {"l1": [1.0, 2.0, 0.0]}, {"t1": [3.0, 0.0, 0.0]}, 5.0, [[1.0, 1.0, 0.0]], True, {"r2": [0, 4, 0]})
    commands = [local_messages.encode_command(kind, (1.0, 0, 0), (0, 0, 0.5), 2.0) for kind in ("cmd_vel", "drive")]
    return Target(run, [*commands, local_messages.encode_view(view)], packed=True)


def envelope(folder):
    node = Relived("mapping")

    def run(data):
        checked = data[:-4] + zlib.crc32(data[:-4]).to_bytes(4)
        node.step(lambda now, events: [*events, Received(now, "r2", data), Received(now, "r2", checked)])

    return Target(run, [seal(one) for one in node.envelopes if one.source == "r2"][::10], packed=True)


def datagrams(folder):
    """As they come from anyone, and as they come signed and sealed from a listed node that has gone bad."""
    air = Air()
    sender, receiver = air.join("r1"), air.join("r2")
    air.run(1)
    sender.publish(b"small", bytes(2500)), sender.lane.ping(0.0, sender.lane.link_of("r2"))
    air.settle()
    own, identity = sender.lane._session, sender.trust.identity
    bodies = Packer().pack([b"\0small", b"\1" + bytes(14), b"\2" + bytes(8), b"\3" + bytes(8), b"\4stop", bytes(2500)])

    def run(data):
        receiver.heard.clear(), air.flying.clear(), receiver.lane._greetings.clear()
        counted = receiver.take(data)
        assert not receiver.heard and not counted["datagrams_taken"], "a forgery was taken"
        receiver.take(own.seal(data, EVERYONE))
        unsigned = data[:1] + own.greet()[1:13] + data[13:-64]
        receiver.take(unsigned + identity.sign("greeting", unsigned))
        assert len(receiver.lane.link_of("r1").reassembly._items) <= MAX_UNFINISHED, "pieces pile up"

    return Target(run, [*(sent for host, sent in air.captured if host is sender), *(b"\0\1" + one for one in bodies)])


def payloads(label, folder):
    node = Relived(label)

    def run(data):
        def change(now, events):
            """The input takes the place of the step's last message, and true records are kept away."""
            heard = [event for event in events if isinstance(event, Received)]
            kept = [event for event in events if not isinstance(event, Received)]
            kept += [event for event in heard[:-1] if unseal(event.data).kind == 1]
            swapped = [unseal(event.data)._replace(payload=data) for event in heard[-1:]]
            kind = 1 if data[:1] == b"\x96" else 2  # a navigation message has six items
            return kept + [heard[-1]._replace(data=seal(one._replace(kind=kind))) for one in swapped]

        node.step(change)

    true = [one.payload for one in node.envelopes if one.kind == 2]
    others = [one.payload for one in node.envelopes if one.kind == 1]
    return Target(run, true[:: 1 + len(true) // 150] + others[:: 1 + len(others) // 10], packed=True)


def of_files(folder, files, read):
    """An input's first byte chooses one of the files, and the rest replaces it."""
    for name, data in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(data)
    for name in files:
        read(folder / name)  # if a sound file were refused, no input would get far

    def run(data):
        name = list(files)[data[0] % len(files) if data else 0]
        (folder / name).write_bytes(data[1:])
        try:
            with contextlib.suppress(InputError):
                read(folder / name)
        finally:
            (folder / name).write_bytes(files[name])

    return Target(run, [bytes([index]) + data for index, data in enumerate(files.values())])


def g2o(folder):
    flat = "VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 1 0 0.5\nFIX 0\nEDGE_SE2 0 1 1 0 0.5 9 0 0 9 0 9\n"
    information = " ".join("9" if row == column else "0" for row in range(6) for column in range(row, 6))
    solid = "".join(f"VERTEX_SE3:QUAT {id} {id} 0 0 0 0 0 1\n" for id in (0, 1))
    solid += f"EDGE_SE3:QUAT 0 1 1 0 0 0 0 0 1 {information}\n"
    return of_files(folder, {"flat.g2o": flat.encode(), "solid.g2o": solid.encode()}, read_g2o)


def maps(folder):
    picture = io.BytesIO()
    Image.frombytes("L", (3, 2), b"\x00\xfe\xfe\xfe\xfe\x00").save(picture, "png")
    numbers = itertools.count()
    files = {
        "maze.txt": b"o---o---o\n| S   G |\no---o---o\n",
        "grid.map": b"type octile\nheight 2\nwidth 3\nmap\n..@\n.T.\n",
        "plan.yaml": (LIBRARY / "maps" / "dead_ends.yaml").read_bytes(),
        "ros.yaml": b"image: a.pgm\nresolution: 0.5\norigin: [0, 0, 0]\nnegate: 0\nmode: trinary\nfree_thresh: 0.2\n",
        "a.pgm": b"P5\n3 2\n255\n\x00\xfe\xfe\xfe\xfe\x00",
        "b.png": picture.getvalue(),
    }

    def read(path):
        if path.suffix in (".pgm", ".png"):  # the number keeps the last map from being used again
            text, path = (
                f"image: {path.name}\nresolution: 0.5\norigin: [0, 0, 0]\n# {next(numbers)}",
                folder / "of.yaml",
            )
            path.write_text(text)
        read_map(path, 2.0)

    return of_files(folder, files, read)


def tables(folder):
    files = {path.name: b"".join(path.read_bytes().splitlines(True)[:8]) for path in (ROOT / "examples/log").iterdir()}
    return of_files(folder, dict(sorted(files.items())), lambda path: open_replay(folder))


def yaml(folder):
    shutil.copytree(LIBRARY / "maps", folder / "maps")
    files = {path.name: path.read_bytes() for path in sorted(LIBRARY.glob("*.yaml"))}
    return of_files(folder, files, lambda path: plan_scenario(load_scenario(str(path))))


def fleet(folder):
    def read(path):
        loaded = load_fleet(folder / "yard.yaml")
        loaded.check_code(list(loaded.fleet.nodes), modules=False)
        loaded.notes()
        for name in loaded.fleet.nodes:
            loaded.settings(name)
        loaded.keys("r1")

    renew_keys(folder / "keys", list(load_fleet(example := ROOT / "examples" / "yard.yaml").fleet.nodes), [])
    keys = {f"keys/{name}": (folder / "keys" / name).read_bytes() for name in ("public.yaml", "r1.secret")}
    return of_files(folder, {"yard.yaml": example.read_bytes()} | keys, read)


def survey_tables(folder):
    def read(path):
        read_heights(folder / "heights.csv", (), read_anchor_ranges(folder / "ranges.csv").names)

    files = {name: (ROOT / "examples" / "survey" / name).read_bytes() for name in ("ranges.csv", "heights.csv")}
    return of_files(folder, files, read)


def bags(folder):
    """rosbags reads the container. What it raises must be put in our words, and what it yields must be checked."""
    messages = [message for message in example_messages() if message[0] < 0.7 and "r1" in message[1]]
    files = {"a.bag": write_bag(folder / "a.bag", messages).read_bytes()}
    files["covey.yaml"] = b"bag: a.bag\nmotion: planar\nanchors: {a1: [0, 0, 2], a2: [9, 0, 2], a3: [0, 9, 2]}\n"
    return of_files(folder, files, lambda path: open_replay(folder / "covey.yaml"))


def one_recording(folder):
    """Of a result folder, and a function that replays it."""
    shutil.copytree(OUT / "fuzz" / "tiny", source := folder / "result")
    for path in (source / "recording").iterdir():
        if path.name != "r1.1.mcap":
            path.unlink()

    def replay(path):
        recorded = open_replay(source)
        shutil.rmtree(folder / "out", ignore_errors=True)
        claim_folder(folder / "out", overwrite=False)
        recorded.run(Results(folder / "out", recorded.plan, record=False), lambda t: None)

    return source / "recording" / "r1.1.mcap", replay


def recordings(folder):
    path, replay = one_recording(folder)
    return of_files(path.parent, {path.name: path.read_bytes()}, replay)


def recorded_steps(folder):
    """A sound file, in which the header and the steps are damaged."""
    path, replay = one_recording(folder)
    reader = RecordingReader(path)
    seed = msgpack.packb([reader.header, *([now, step[-9:]] for now, step in reader.steps())])

    def run(data):
        path.unlink(missing_ok=True)
        try:
            header, *steps = msgpack.unpackb(data)
            with contextlib.closing(RecordingWriter(path, header)) as writer:
                for now, step in steps:
                    writer.write(now, step)
        except (ValueError, TypeError, OverflowError, struct.error, msgpack.UnpackException):
            return
        with contextlib.suppress(InputError):
            replay(path)

    return Target(run, [seed], packed=True)


TARGETS = {protocol: lambda folder, protocol=protocol: codec(protocol, folder) for protocol in CODECS} | {
    "local_messages": local,
    "envelope": envelope,
    "datagrams": datagrams,
    "payloads_of_mapping": lambda folder: payloads("mapping", folder),
    "payloads_of_a_mission": lambda folder: payloads("mission", folder),
    "g2o": g2o,
    "maps": maps,
    "tables": tables,
    "yaml": yaml,
    "fleet": fleet,
    "survey_tables": survey_tables,
    "bags": bags,
    "recordings": recordings,
    "recorded_steps": recorded_steps,
}
