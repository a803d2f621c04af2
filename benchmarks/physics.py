"""`dlr_field` on MuJoCo, with the slip and the tilt that its rovers met."""

import numpy as np

from benchmarks.field import MOVING, figures
from benchmarks.harness import check, table
from benchmarks.seeds import column, reports
from benchmarks.simulated import spread
from covey.fusion.kernels.rotations import quaternion, rotate
from covey.scenarios.loading.scenario import load_scenario
from covey.simulator.world import World

UNDER_WAY = 0.25  # m/s at the rims; slower, a share of the speed says little
# The operator steers by the truth, so the paths stay the same without the radios' timestamps and the fast commands.
WORLD_ALONE = ("radio={}", "faults=[]", "rates={gyro: 1, cmd_vel: 1, range: 0.01}")


def motion(seed):
    """Of the moving rovers, five times a second. Slip is a share of the speed of the rims."""
    scenario = load_scenario("dlr_field", ["physics=mujoco", f"seed={seed}", *WORLD_ALONE])
    world, rows = World(scenario), []
    for step in range(1, round(5 * scenario.duration) + 1):
        world.advance(step / 5)
        (rims, slip), up = world.bodies.slip(), rotate(quaternion(world.bodies.attitude.T), (0.0, 0.0, 1.0))
        rows += [(*-slip[i] / rims[i], np.arccos(up[2][i])) for i in range(len(MOVING)) if rims[i] > UNDER_WAY]
    lost, sideways, tilt = np.transpose(rows)
    return {
        "speed lost, mean, %": 100 * lost.mean(),
        "its standard deviation, %": 100 * lost.std(),
        "at the most, %": 100 * lost.max(),
        "sideways, RMS, %": 100 * np.sqrt(np.mean(sideways**2)),
        "tilt, RMS, deg": np.degrees(np.sqrt(np.mean(tilt**2))),
        "at the most, deg": np.degrees(tilt.max()),
    }


def main(seeds):
    runs = reports("dlr_field", seeds, "physics=mujoco")
    position, horizontal, worst, attitude = figures(runs)
    moving = [np.sqrt(np.mean([run["nodes"][name]["attitude_rmse"] ** 2 for name in MOVING])) for run in runs]
    attitudes = ["worst moving rover's attitude, rad", "the three's, rad", "with the still one, rad"]
    table(
        ["3-D, m", "x and y, m", "worst error, m", *attitudes, "inside, %"],
        [
            [
                *map(spread, (position, horizontal, worst)),
                *(spread(values, 3) for values in (attitude, moving, column(runs, "attitude_rmse"))),
                spread(100 * column(runs, "inside_95"), 0),
            ]
        ],
    )
    met = [motion(seed) for seed in seeds[:3]]
    table(list(met[0]), [[spread([one[what] for one in met], 1) for what in met[0]]])
    check("dlr_field on MuJoCo, RMSE in 3-D", spread(position), "under 1 m on every seed", max(position) < 1)
    check("its worst moving rover's attitude", spread(attitude, 3), "under 0.1 rad on every seed", max(attitude) < 0.1)
