"""The first robot drives in a circle, and the others hold a wedge behind it: covey sim formation.yaml"""

import math

import numpy as np

from covey import Behaviour, Drive


class Wedge(Behaviour):
    def __init__(self):
        self.miss = None

    def step(self, robot):
        rank = robot.team.index(robot.name)
        if rank == 0:
            return Drive((robot.speed / 2, 0, 0), (0, 0, robot.speed / 20))
        leader = robot.neighbours.get(robot.team[0])
        if leader is None or robot.status != "tracking":
            return None

        ahead = leader.velocity[:2] / (np.linalg.norm(leader.velocity[:2]) + 1e-9)
        left = np.array([-ahead[1], ahead[0]])
        slot = leader.position[:2] + robot.options["spacing"] * ((rank + 1) // 2) * ((-1) ** rank * left - ahead)
        self.miss = math.dist(slot, robot.position[:2])
        x, y = robot.to_body(slot + leader.velocity[:2])  # where the slot will be in a second
        return Drive((min(max(x, 0), robot.speed), 0, 0), (0, 0, math.atan2(y, x)))

    def report(self):
        return {"miss": self.miss}

    def metrics(self):
        return {"miss": self.miss}
