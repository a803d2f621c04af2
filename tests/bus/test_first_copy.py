from covey.bus.first_copy import FirstCopy
from covey.bus.stall_detector import StallDetector


def test_a_message_passes_once_and_not_at_all_long_after_the_datagrams():
    merged = FirstCopy()
    assert merged.by_tcp(b"1", 7, 1.0) and not merged.by_datagram(b"1", 7, 1.0)
    assert merged.by_datagram(b"4", 7, 4.0) and not merged.by_tcp(b"4", 7, 4.0)
    assert not merged.by_tcp(b"2", 7, 2.0) and merged.by_tcp(b"3", 7, 3.8)
    assert merged.by_tcp(b"of a life with another clock", 8, 0.0)


def test_a_stall_is_judged_by_how_often_the_peer_sends():
    robot, anchor = StallDetector(), StallDetector()
    for step in range(101):
        robot.note(step / 5, 900 + step / 5)
        if step % 5 == 0:
            anchor.note(step / 5, 900 + step / 5)
    assert robot.last_stall(20.3) == anchor.last_stall(20.9) == 0
    robot.note(20.9, 920.2)
    assert robot.last_stall(21.0) == 20.9 and anchor.last_stall(21.5) == 21.5
