"""A scenario's `bus` and `network.channel`."""

from tests.support import Result, covey, scenario_file, sim


def test_an_emulation_runs_on_the_lane_through_a_restart(tmp_path):
    faults = [{"at": 1, "for": 1, "kill": "r2"}]
    scenario = scenario_file(tmp_path, duration=5, bus={"datagrams": "always"}, faults=faults)
    assert covey("run", scenario, "--out", tmp_path / "run").returncode == 0
    result = Result(tmp_path / "run")
    for name in ("r1", "r2"):
        assert result.counters(name)["datagrams_taken"] and result.counters(name)["messages_taken"]
        assert "messages_duplicate" not in result.counters(name)


def test_a_channel_that_copies_overfill_has_room_for_broadcasts(tmp_path):
    copies, broadcasts = (
        sim(tmp_path / datagrams, duration=10, network={"channel": 2e5}, bus={"datagrams": datagrams}).metrics
        for datagrams in ("auto", "always")
    )
    assert copies["messages_lost"] > 0.2 and broadcasts["messages_lost"] == 0
    on_air = [
        metrics["air_bytes_per_node_second"] / metrics["bytes_per_node_second"] for metrics in (copies, broadcasts)
    ]
    assert on_air[0] > 6 and 1 < on_air[1] < 4
