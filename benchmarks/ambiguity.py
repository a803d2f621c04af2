"""How often a robot says `tracking` while far off, where its ranges fit several poses, and what settles those."""

import numpy as np

import covey
from benchmarks.harness import check, on_all_cores, table

HALL = {"a1": [0, 0, 2], "a2": [24, 0, 2], "a3": [24, 16, 2], "a4": [0, 16, 2]}
CHAIN = {f"r{i + 1}": {"start": [9 + 7 * i, 6 * (i % 2), 0]} for i in range(5)}
FLYING = {"area": [[2, 2, -4], [22, 14, -1]]}
CHI2_95 = {2: 5.99, 3: 7.81}


def layout(heard=tuple(HALL), agents=None, **keys):
    robots = {"count": 2, "start_known_to": None, "area": [[2, 2, 0], [22, 14, 0]], "confined": True} | (agents or {})
    base = {"motion": "planar", "noise": {"range": 0.1}, "duration": 60, "filter": {"particles": 2000}}
    return base | {"anchors": HALL, "agents": robots, "faults": _silent(set(HALL) - set(heard))} | keys


def _silent(anchors, **when):
    return [{"at": 0, "kill": sorted(anchors)} | when] if anchors else []


UNSETTLED = {
    "one anchor": layout(["a1"]),
    "one anchor, starts known to 5 m": layout(["a1"], {"start_known_to": {"position": 5, "attitude": None}}),
    "two anchors, standing": layout(["a1", "a3"], {"behaviour": "stand"}),
    "two anchors, in 3-D": layout(["a1", "a3"], FLYING, motion="free"),
    "a level ceiling": layout(agents=FLYING, motion="free"),
    "a chain that can fold": layout(
        agents={"count": 5, "behaviour": "stand", "each": CHAIN},
        anchors={"a1": [0, 1, 2], "a2": [2, 9, 2], "a3": [4, -5, 2]},
        radio={"reach": 16},
    ),
    "no anchor heard, starts known to 30 m": layout([], {"start_known_to": {"position": 30}}),
}
SETTLED = {
    "two anchors, by turning": layout(["a1", "a2"]),
    "one anchor, by three more at 20 s": layout(faults=_silent({"a2", "a3", "a4"}, **{"for": 20})),
    "two anchors, by a start": layout(["a1", "a2"], {"behaviour": "stand", "start_known_to": {"position": 0.5}}),
    "all restart under two anchors, by turning": layout(
        faults=[{"at": 10, "kill": ["a3", "a4"]}, {"at": 15, "for": 3, "kill": ["r1", "r2"]}]
    ),
    "a level ceiling, by `side`": layout(agents=FLYING, motion="free", side="below"),
}


def counted(name, method, seed):
    """Count poses: all, tracking while far off, ambiguous, those that cover the truth, robots, those that end right."""
    scenario, counts = (UNSETTLED | SETTLED)[name], np.zeros(6, int)
    result = covey.simulate(scenario, settings={"seed": seed, "filter.method": method})
    axes = "xy" if scenario["motion"] == "planar" else "xyz"
    for robot, poses in result.poses.items():
        truth = result.truth[robot]
        errors = np.column_stack([np.interp(poses["t"], truth["t"], truth[axis]) - poses[axis] for axis in axes])
        covariances = np.array([[poses["c" + min(a, b) + max(a, b)] for a in axes] for b in axes]).T
        nees = (errors * np.linalg.solve(covariances, errors[..., None])[..., 0]).sum(axis=1)
        is_far, tracking = np.linalg.norm(errors, axis=1) > 1, poses["status"] == "tracking"
        ambiguous = poses["status"] == "ambiguous"
        wrong, covered = tracking & is_far & (nees > 25), ambiguous & (nees < CHI2_95[len(axes)])
        counts += [len(poses), wrong.sum(), ambiguous.sum(), covered.sum(), 1, tracking[-1] and not is_far[-1]]
    return counts.tolist()


def main(seeds):
    cases = [(name, method) for name in UNSETTLED | SETTLED for method in ("dpf", "ekf")]
    runs, rows = on_all_cores(counted, [(*case, seed) for case in cases for seed in seeds]), []
    for name, method in cases:
        poses, wrong, ambiguous, covered, robots, right = np.sum([runs[name, method, seed] for seed in seeds], axis=0)
        label, inside = f"{name}, {method}", f"{100 * covered / ambiguous:.1f} %" if ambiguous else ""
        check(f"{label}, tracking while far off", f"{100 * wrong / poses:.2f} %", "2 % at most", wrong <= 0.02 * poses)
        if name in SETTLED:
            check(f"{label}, right at the end", f"{right} of {robots}", "90 % or more", right >= 0.9 * robots)
        else:
            check(f"{label}, ambiguous poses inside", inside, "95 % or more", 0 < 0.95 * ambiguous <= covered)
        rows.append([name, method, f"{100 * wrong / poses:.2f} %", f"{100 * ambiguous / poses:.0f} %", inside])
    table(["layout", "method", "`tracking` while over 1 m and 5 σ off", "`ambiguous`", "of those, inside"], rows)
