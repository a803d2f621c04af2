from covey.bus import anti_entropy
from tests.agents.restarts import LANDMARKS, Yard


def eventful(loss):
    """Each life sees something of its own. In some, r1 has only r2 to tell, which r3 does not hear."""
    yard = Yard(loss)
    for life in range(14):
        yard.apart = {"r3"} if 2 <= life < 9 else set()
        yard.restart("r1", landmarks=LANDMARKS | {f"only{life}": (3.0, life, 0.0)}, obstacles=[(life + 0.5, -3.5, 0.0)])
    yard.start("r4")
    yard.run(20)
    return yard


def test_folding_changes_no_world_model(monkeypatch):
    folded = eventful(loss=0.0)
    monkeypatch.setattr(anti_entropy, "OPEN_LIVES", 100)
    whole = eventful(loss=0.0)
    assert len(whole.world("r4")["landmarks"]) == 20
    assert sum(last - first + 1 for _, first, last in whole.world("r4")["cells"]["blocked"]) == 14
    for name in folded.nodes:
        assert folded.world(name) == whole.world("r4")


def test_folded_lives_reach_everyone_over_a_lossy_network():
    yard = eventful(loss=0.3)
    assert len(yard.world("r2")["landmarks"]) == 20
    assert all(yard.world(name) == yard.world("r2") for name in yard.nodes)


def test_traffic_is_flat_and_lives_do_not_run_out(monkeypatch):
    monkeypatch.setattr(anti_entropy, "MAX_ORIGINS", 20)
    yard, traffic = Yard(), []
    for restarts in (10, 20):
        yard.restart("r1", restarts)
        yard.run(10)
        traffic.append(yard.traffic(10))
    assert traffic[1] < 1.05 * traffic[0]
    assert f"r1/{yard.nodes['r1'].life:x}" in yard.world("r2")["observations_held"]
    assert not yard.nodes["r2"].counters["records_over_limit"]
