"""Times the `particles` library (Chopin and Papaspiliopoulos) on the model that `speed.py` hands it.

It runs in an environment of its own, for its pins clash with covey's.
"""

import json
import sys
import time

import numpy as np
import particles
from scipy.spatial.distance import cdist


class Coasting(particles.FeynmanKac):
    """Position and a wandering velocity, with Gaussian ranges."""

    def __init__(self, model):
        super().__init__(T=len(model["ranges"]))
        self.model, self.peers, self.ranges = model, np.array(model["peers"]), np.array(model["ranges"])
        self.random = np.random.default_rng(1)

    def M0(self, N):
        return np.column_stack([self.random.standard_normal((N, 3)), np.zeros((N, 3))])

    def M(self, t, xp):
        velocity = xp[:, 3:] + self.model["wander"] * self.random.standard_normal((len(xp), 3))
        return np.column_stack([xp[:, :3] + self.model["dt"] * velocity, velocity])

    def logG(self, t, xp, x):
        reach = cdist(x[:, :3], self.peers)
        return -0.5 * (((self.ranges[t] - reach) / self.model["sigma"]) ** 2).sum(axis=1)


model = json.load(sys.stdin)
smc = particles.SMC(fk=Coasting(model), N=model["particles"], resampling="systematic", ESSrmin=0.5)
seconds, means = [], []
for _ in model["ranges"]:
    began = time.perf_counter()
    next(smc)
    means.append(np.average(smc.X[:, :3], weights=smc.W, axis=0).tolist())
    seconds.append(time.perf_counter() - began)
json.dump({"seconds": seconds, "means": means}, sys.stdout)
