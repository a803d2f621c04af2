"""The robots search a field between them, by the cells of the shared world model: covey sim search.yaml"""

import itertools
import math

from covey import Behaviour, Drive


class Search(Behaviour):
    def __init__(self):
        self.aim, self.claims, self.left = None, {}, None

    def step(self, robot):
        self.claims |= {message.source: message.value for message in robot.messages if message.topic == "aim"}
        if self.aim is None or robot.world.is_searched(*self.aim):
            width, height = robot.options["field"]
            cells = itertools.product(range(1, width, 2), range(1, height, 2))
            self.left = [cell for cell in cells if not robot.world.is_searched(*cell)]
            if not self.left:
                return None
            self.aim = min(self.left, key=lambda cell: math.dist(cell, robot.position[:2]) + self.crowding(cell))
            robot.send("aim", self.aim)
        x, y = robot.to_body(self.aim)
        return Drive((robot.speed if x > abs(y) else 0, 0, 0), (0, 0, math.atan2(y, x)))

    def crowding(self, cell):
        return sum(max(12 - math.dist(cell, claim), 0) for claim in self.claims.values())

    def report(self):
        return {"cells_left": len(self.left or ())}
