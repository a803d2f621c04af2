"""Runs a cooperative estimator of your own beside covey's, through a partition: python examples/own_estimator.py"""

import numpy as np
from matplotlib.figure import Figure

import covey


class SmallEkf(covey.Estimator):
    """Position alone, from ranges to the anchors and to the peers that have just said where they are."""

    x = None

    def step(self, new):
        if self.x is None:
            self.x, self.P = np.array(new.start.position), np.eye(3)
        self.P = self.P + 0.5 * new.dt * np.eye(3)  # a random walk stands in for the motion
        known = {name: (place, 0.0) for name, place in new.anchors.items()}
        known |= {one.source: (np.array(one.value["x"]), one.value["variance"]) for one in new.messages}
        for measured in (one for one in new.ranges if one.peer in known):
            place, variance = known[measured.peer]
            distance = np.linalg.norm(self.x - place)
            H = (self.x - place) / distance
            K = self.P @ H / (H @ self.P @ H + measured.sigma**2 + variance)
            self.x, self.P = self.x + K * (measured.distance - distance), self.P - np.outer(K, H @ self.P)
        new.send({"x": self.x, "variance": self.P.trace()})
        return covey.PoseEstimate(self.x, self.P)


SCENARIO = {
    "duration": 30,
    "anchors": {"a1": [-15, -15, 0], "a2": [15, -15, 10], "a3": [15, 15, 0], "a4": [-15, 15, 10]},
    "agents": {"count": 4, "confined": True},
    "filter": {"particles": 1000},
    "faults": [
        {"shadow": "r1", "hears": ["a1", "r2", "r3", "r4"]},  # so r1 depends on its peers
        {"at": 10, "for": 10, "partition": [["r1"]]},
    ],
}


def error_of_r1(method, seed):
    result = covey.simulate(SCENARIO, settings={"seed": seed, "filter.method": method})
    poses, truth = result.poses["r1"], result.truth["r1"][1:]  # the truth begins a step earlier, at t = 0
    return poses["t"], np.sqrt(sum((poses[axis] - truth[axis]) ** 2 for axis in "xyz"))


if __name__ == "__main__":
    axes = Figure(layout="constrained").subplots(subplot_kw={"xlabel": "time, s", "ylabel": "RMS error of r1, m"})
    axes.axvspan(10, 20, color="0.9", label="r1 hears no messages")
    for label, method in {"dpf": "dpf", "SmallEkf": f"{__file__}:SmallEkf"}.items():
        times, errors = np.array([error_of_r1(method, seed) for seed in range(1, 11)]).transpose(1, 0, 2)
        axes.plot(times[0], np.sqrt(np.mean(errors**2, axis=0)), label=label)
        print(f"{label}: {np.sqrt(np.mean(errors**2)):.2f} m")
    axes.legend()
    axes.figure.savefig("own_estimator.png")
