"""Writes examples/log from the simulator: python examples/make_log.py [FOLDER]"""

import csv
import sys
from collections import defaultdict
from pathlib import Path

from covey.experiments.planning.of_scenario import plan_scenario
from covey.scenarios.schema import Scenario
from covey.sensors.samples import Command, Gyro
from covey.simulator.world import World

SCENARIO = Scenario.model_validate(
    {
        "duration": 30,
        "motion": "planar",
        "anchors": {"a1": [0, 0, 2], "a2": [12, 0, 2], "a3": [6, 10, 2]},
        "agents": {"count": 2, "area": [[1, 1, 0], [11, 9, 0]], "confined": True, "speed": 0.5},
        "noise": {"range": 0.1, "gyro": 0.005, "velocity": 0.02},
        "rates": {"gyro": 10, "cmd_vel": 5, "range": 2},
    }
)
HEADERS = {
    "anchors": "id,x,y,z",
    "start": "id,x,y,z,qx,qy,qz,qw,sigma_position,sigma_attitude",
    "ranges": "t,id,peer,range",
    "cmd_vel": "t,id,vx,wz",
    "gyro": "t,id,wz",
    "truth": "t,id,x,y,z,qx,qy,qz,qw",
}
SETTINGS = """motion: planar
noise: {range: 0.1, gyro: 0.005, velocity: 0.02}
score: {from: 5}
expect: {position_rmse: "< 0.2"}
"""


def write_log(folder):
    world, rows = World(SCENARIO), defaultdict(list)
    rows["anchors"] = [[name, *place] for name, place in SCENARIO.anchors.items()]
    for name, node in plan_scenario(SCENARIO).nodes.items():
        if start := node.start:
            rows["start"].append(
                [name, *start.position, *start.orientation, start.known_to.position, start.known_to.attitude]
            )

    while world.t < SCENARIO.duration:
        rows["truth"] += [
            [world.t, name, *pose] for name, pose in zip(world.names, world.truth().poses.tolist(), strict=True)
        ]
        for name, samples in world.advance(world.t + 0.5).items():
            for sample in samples:
                if isinstance(sample, Gyro):
                    rows["gyro"].append([sample.t, name, sample.w[2]])
                elif isinstance(sample, Command):
                    rows["cmd_vel"].append([sample.t, name, sample.v[0], sample.w[2]])
                else:
                    rows["ranges"] += [
                        [sample.t, name, *pair] for pair in zip(sample.peers, sample.ranges, strict=True)
                    ]

    folder.mkdir(exist_ok=True)
    (folder / "covey.yaml").write_text(SETTINGS)
    for name, header in HEADERS.items():
        with (folder / f"{name}.csv").open("w", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(header.split(","))
            for row in sorted(rows[name], key=lambda row: row[0]):
                writer.writerow(cell if isinstance(cell, str) else f"{round(cell, 4) + 0:g}" for cell in row)


if __name__ == "__main__":
    write_log(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).with_name("log"))
