"""Real nodes whose packets nftables drops, beside `datagrams: never` and what `covey sim` predicts. Needs root."""

import math
import os
import sys
import tempfile
import time
from pathlib import Path

import covey
from benchmarks.harness import check, table
from benchmarks.radio_fleet import ANCHORS, STRANGER, RadioFleet, Recorded

LOSSES = {0.3: 0.03, 0.5: 0.10}
"""The most old news at each loss."""
SPAN, PARTITION, SETTLING, SIMULATED = 40, 30, 15, 200  # s
FLOOD, FLOOD_RATE = 10, 20_000  # s; datagrams a second
REFUSALS = ("malformed", "forged", "replayed", "unlisted", "unknown_session", "over_limit")


def load():
    return f"load average {os.getloadavg()[0]:.1f}"


def simulated(folder, robots, duration, **keys):
    """The anchors are cut off from the bus, as the fleet's have no computers."""
    keys["faults"] = [{"partition": [[name] for name in ANCHORS]}]
    scenario = {"motion": "planar", "noise": {"range": 0.1}, "anchors": ANCHORS, "agents": {"count": robots}}
    return covey.simulate(scenario | {"world": {}, "duration": duration} | keys, out=folder, plots=False)


def predicted_bytes(folder, robots, **keys):
    on_air = simulated(folder, robots, 30, **keys).metrics["air_bytes_per_node_second"]
    return on_air * (robots + len(ANCHORS)) / robots


def predicted_old_news(folder, loss):
    simulated(folder, 6, SIMULATED, network={"loss": loss})
    return Recorded(folder / "recording").old_news((2, SIMULATED))


def under_loss(folder, datagrams):
    """Six robots start under loss, have a good network, lose packets at each rate, and are partitioned."""
    found, spans, loads = {}, {}, {}
    with RadioFleet(folder, 6, **({} if datagrams == "auto" else {"bus": {"datagrams": datagrams}})) as fleet:
        fleet.start(loss=0.3)
        time.sleep(SETTLING)
        loads["start"] = load()
        fleet.hosts.lose(0)
        time.sleep(SETTLING)
        spans[0], *found["traffic"] = fleet.watch(10)
        for loss in LOSSES:
            fleet.hosts.lose(loss)
            spans[loss], loads[loss] = fleet.watch(SPAN)[0], load()
        fleet.hosts.lose(0.3)
        fleet.hosts.partition(fleet.names[:3])
        fleet.show_landmarks(PARTITION - 5)
        time.sleep(5)
        fleet.hosts.heal()
        healed = time.monotonic()
        time.sleep(SETTLING + 5)
        loads["agree"] = load()
    recorded = fleet.recorded()
    found |= {loss: recorded.old_news(span) for loss, span in spans.items()}
    found["agree"], found["landmarks"] = recorded.time_to_agree(healed)
    return found | {"start": recorded.longest_wait(), "loads": loads}


def loss_and_partition(folder):
    lane, tcp = under_loss(folder / "auto", "auto"), under_loss(folder / "never", "never")
    loads, rows = lane["loads"], []
    for loss, most in LOSSES.items():
        real, predicted = lane[loss], predicted_old_news(folder / f"sim-{loss}", loss)
        what = f"news over 1 s old at {loss:.0%} loss"
        check(what, f"{real:.1%}, at {loads[loss]}", f"{most:.0%}", real <= most)
        is_near = abs(real - predicted) <= 0.02 or real / 2 <= predicted <= 2 * real
        check("covey sim's prediction of it", f"{predicted:.1%}", "a factor of two, or two points", is_near)
        rows.append([what, f"{real:.1%}", f"{predicted:.1%}", f"{tcp[loss]:.1%}"])
    for key, what, most in (
        ("start", "all hear each other after a start at 30% loss", 5),
        ("agree", f"{lane['landmarks']} landmarks are identical after {PARTITION} s apart at 30% loss", 10),
    ):
        check(what, f"{lane[key]:.1f} s, at {loads[key]}", f"{most} s", lane[key] <= most)
        rows.append([what, f"{lane[key]:.1f} s", "", f"{tcp[key]:.1f} s".replace("inf s", "not in the run")])
    traffic = [f"{packets:.0f} packets, {size / 1000:.1f} kB" for packets, size in (lane["traffic"], tcp["traffic"])]
    predicted = predicted_bytes(folder / "sim-0", 6)
    rows.append(["a robot sends each second, with no loss", traffic[0], f"{predicted / 1000:.1f} kB", traffic[1]])
    table(["six robots", "default settings", "`covey sim`", "`datagrams: never`"], rows)


def twenty_robots(folder):
    """They have no addresses. Their filters are small, so that one machine can run them; their messages are not."""
    keys = {"bus": {"datagrams": "always"}, "filter": {"particles": 100}}
    with RadioFleet(folder / "twenty", 20, listed=False, **keys) as fleet:
        fleet.start()
        time.sleep(SETTLING)
        span, packets, size = fleet.watch(20)
        loaded = load()
    recorded = fleet.recorded()
    old, taken = recorded.old_news(span), 1 - recorded.late_steps(span, late=math.inf)
    predicted = predicted_bytes(folder / "sim-twenty", 20, **keys)
    check("20 robots, always: the most packets a second", f"{packets:.1f}, at {loaded}", "15", packets <= 15)
    check("the most bytes a second", f"{size:.0f}; covey sim predicts {predicted:.0f}", "4000", size <= 4000)
    check("steps taken meanwhile, without which those mean nothing", f"{taken:.1%}", "97%", taken >= 0.97)
    check("news over 1 s old meanwhile", f"{old:.1%}", "3%", old <= 0.03)


def hostile_network(folder):
    """Three robots with no addresses meet a flood, a change of address, and networks that block things."""
    with RadioFleet(folder / "hostile", 3, listed=False, bus={"datagrams": "always"}) as fleet:
        fleet.start()
        hosts = fleet.hosts
        time.sleep(5)
        spans = {"quiet": fleet.watch(FLOOD)[0]}
        flood = [sys.executable, "-m", "benchmarks.flood", hosts.addresses["r1"], str(FLOOD), str(FLOOD_RATE)]
        sent, *spans["flood"] = map(float, hosts.run(STRANGER, flood).stdout.split())
        loaded = load()
        hosts.readdress("r2", "10.77.0.200")
        moved = time.monotonic()
        time.sleep(3)
        spans["a new address"] = fleet.watch(5)[0]
        for blocked, rule in (("broadcasts", "meta pkttype broadcast"), ("UDP", "meta l4proto udp")):
            hosts.drop("blocked", lambda _, rule=rule: rule)
            time.sleep(8)
            spans[f"{blocked} blocked"] = fleet.watch(10)[0]
    recorded, counters = fleet.recorded(), fleet.events("r1", "stopped")[-1]
    quiet, flooded = (recorded.late_steps(spans[name]) for name in ("quiet", "flood"))
    rate = sent / (spans["flood"][1] - spans["flood"][0])
    figure = f"{flooded:.1%}, and {quiet:.1%} without, at {loaded}"
    check(f"late steps in a flood of {rate:.0f} datagrams a second", figure, "no more", flooded <= quiet + 0.01)
    refused = {why: counters.get(f"datagrams_{why}", 0) for why in REFUSALS}
    got_through = counters.get("messages_duplicate", 0) + counters.get("messages_malformed", 0)
    check(f"of those {sent:.0f}, counted", refused, "none reaches the node", sum(refused.values()) and not got_through)
    print(f"       a changed address is heard and hears again after {recorded.longest_wait(moved):.1f} s")
    for name, span in spans.items():
        check(f"news over 1 s old: {name}", f"{recorded.old_news(span):.1%}", "3%", recorded.old_news(span) <= 0.03)


def main(_):
    with tempfile.TemporaryDirectory() as scratch:
        for part in (loss_and_partition, twenty_robots, hostile_network):
            part(Path(scratch))
