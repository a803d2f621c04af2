"""Which orders a node takes, with real keys and a real file, and no network."""

import shutil
from collections import Counter

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covey.agents.settings import NodeSettings
from covey.bus.envelope import Refused
from covey.deploy.keys import OBSERVER, OPERATOR, load_trust, renew_keys
from covey.runtime.operator import health
from covey.runtime.operator.health import DeviceHealth, Diagnosis, Health
from covey.runtime.operator.messages import SERIAL_SHIFT, WRITING, Order, Poll, Verb, revocations_of, sign, verify
from covey.runtime.operator.obedience import Obedience
from covey.runtime.operator.orders_file import OrdersFile
from covey.runtime.operator.relay import Relay
from tests.support import wait_until

NAME = "r" * 32
SETTINGS = NodeSettings(name=NAME, behaviour="own.py:Own", options={"gains": {"p": 1, "d": 2}})


class Robot:
    def __init__(self, keys, disk):
        self.trust, self.sent, self.counters = load_trust(keys, NAME), [], Counter()
        self.obedience = Obedience(SETTINGS, self.trust, OrdersFile(disk, NAME))
        self.relay = Relay(NAME, self.trust, self.obedience, self.sent.append, self.counters)

    def is_held_after(self, frame, now=0.0):
        self.relay.take(now, frame)
        self.relay.close()
        wait_until(lambda: self.obedience.file.unsaved != WRITING, 10)
        return self.obedience.standing.held


@pytest.fixture
def keys(tmp_path):
    renew_keys(tmp_path / "keys", [NAME, "r2"], [])
    return tmp_path / "keys"


def order(keys, verb, stamp, *tokens, holder=OPERATOR, **fields):
    trust = load_trust(keys, holder)
    stamp |= trust.identity.certificate.serial << SERIAL_SHIFT
    return sign(Order(verb, stamp, "", tokens=tokens)._replace(**fields), holder, trust)


async def test_only_the_operators_own_word_counts(keys, tmp_path):
    renew_keys(tmp_path / "other", ["r2"], [])
    robot, stop = Robot(keys, tmp_path), order(keys, Verb.STOP, 1)
    others = [order(keys, Verb.STOP, 1, holder=holder) for holder in ("r2", OBSERVER)]
    others += [order(tmp_path / "other", Verb.STOP, 1), sign(Order(Verb.STOP, 1, ""), OPERATOR, None)]
    others += [stop[:at] + bytes([stop[at] ^ 1]) + stop[at + 1 :] for at in range(2, len(stop))]
    assert not any(map(robot.is_held_after, others))
    assert robot.counters.total() == len(others) and not robot.sent
    assert not robot.is_held_after(order(keys, Verb.STOP, 1, target="r2")) and robot.is_held_after(stop)


async def test_no_order_works_twice_in_this_life_or_the_next(keys, tmp_path):
    robot, stop = Robot(keys, tmp_path), order(keys, Verb.STOP, 1)
    assert robot.is_held_after(stop) and Robot(keys, tmp_path).obedience.standing.held
    assert not robot.is_held_after(resume := order(keys, Verb.RESUME, 2, robot.obedience.token(0.0)))
    assert not robot.is_held_after(stop) and not Robot(keys, tmp_path).is_held_after(stop)
    assert robot.is_held_after(order(keys, Verb.STOP, 3)) and robot.is_held_after(resume)
    with_a_new_disk = Robot(keys, tmp_path / "new")
    assert with_a_new_disk.is_held_after(stop) and with_a_new_disk.is_held_after(resume)


async def test_a_resume_that_comes_late_or_crosses_a_stop_moves_nothing(keys, tmp_path):
    robot = Robot(keys, tmp_path)
    robot.is_held_after(order(keys, Verb.STOP, 1))
    assert robot.is_held_after(order(keys, Verb.RESUME, 2, robot.obedience.token(0.0)), now=7.0)
    crossing = order(keys, Verb.RESUME, 9, robot.obedience.token(7.0))
    assert robot.is_held_after(order(keys, Verb.STOP, 3), 7.0) and robot.is_held_after(crossing, 7.0)


async def test_a_stop_is_gossiped_to_a_newcomer_until_it_is_lifted(keys, tmp_path):
    robot, stop = Robot(keys, tmp_path), order(keys, Verb.STOP, 1)

    for now, (frame, expected) in enumerate([(stop, [stop]), (order(keys, Verb.RESUME, 2), [])]):
        robot.is_held_after(frame)
        robot.sent.clear()
        robot.relay.gossip(now, [f"newcomer{now}"])
        robot.relay.gossip(now + 0.2, [f"newcomer{now}"])
        assert robot.sent == 2 * expected
    robot.is_held_after(stop)
    assert robot.sent == [frame], "whoever still gossips the stop is shown the resume"


async def test_sent_options_outlast_a_crash_but_not_a_fresh_start(keys, tmp_path):
    robot = Robot(keys, tmp_path)
    robot.is_held_after(order(keys, Verb.SEND, 1, robot.obedience.token(0.0), changes='{"gains":{"p":5}}'))
    assert Robot(keys, tmp_path).obedience.begin(SETTINGS.after_restart()).options == {"gains": {"p": 5, "d": 2}}
    assert Robot(keys, tmp_path).obedience.begin(SETTINGS).options == SETTINGS.options


async def test_a_revocation_is_passed_on_and_outlasts_a_restart(keys, tmp_path):
    installed = shutil.copytree(keys, tmp_path / "installed")
    robot, stolen = Robot(installed, tmp_path), order(keys, Verb.STOP, 2**SERIAL_SHIFT - 1)
    renew_keys(keys, [NAME, "r2"], [OPERATOR])
    robot.is_held_after(revoked := sign(*revocations_of(load_trust(keys, OBSERVER)), "", None))
    assert revoked in robot.sent
    restarted = Robot(installed, tmp_path)
    assert not restarted.is_held_after(stolen) and restarted.counters == {"keys_revoked": 1}
    assert restarted.is_held_after(order(keys, Verb.STOP, 1))


async def test_orders_that_cannot_be_read_count_as_a_stop_and_a_failed_save_is_told(keys, tmp_path):
    (tmp_path / f".{NAME}.orders").write_text("{")
    assert Robot(keys, tmp_path).obedience.standing.held
    robot = Robot(keys, tmp_path / f".{NAME}.orders" / "no folder")
    assert robot.is_held_after(order(keys, Verb.STOP, 1)) and "Not a directory" in robot.obedience.file.unsaved


async def test_the_longest_health_fits_in_frames(keys, tmp_path):
    long, robot = "é" * 900, Robot(keys, tmp_path)
    told = Health(
        status="dead_reckoning",
        failure=long,
        devices=[DeviceHealth(role="radio", silent=True, trouble=long)] * 3,
        peers=[NAME] * 20,
        diagnoses=[Diagnosis(kind="anchor_misplaced", subjects=[NAME] * 20, text=long)] * 5,
    )
    robot.obedience.send_refusal = long
    for session in range(9):
        robot.relay.take(0.0, sign(Poll(2**61 + session, 0, b""), OBSERVER, load_trust(keys, OBSERVER)))
    robot.relay.answer(0.0, 2**32 - 1, told)
    heard = health.join(verify(frame, robot.trust)[1].health for frame in robot.sent)
    assert (heard.peers, len(heard.devices), len(heard.diagnoses)) == (told.peers, 3, 5)
    assert max(map(len, robot.sent)) < 950


leaves = st.none() | st.integers(-1, 6) | st.sampled_from(["status", b"k", 0.5, True])
values = st.recursive(leaves, lambda part: st.lists(part, max_size=6)).map(msgpack.packb) | st.binary(max_size=20)


@given(st.integers(-1, 7), values)
def test_any_frame_is_read_or_refused(kind, payload):
    for read in (
        lambda: verify(msgpack.packb((2, kind, ("r1", payload, b"", b""))), None),
        lambda: health.join([payload]),
    ):
        try:
            assert read()
        except Refused as refusal:
            assert refusal.args[0].startswith("control_")
