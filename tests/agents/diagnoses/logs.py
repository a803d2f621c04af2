"""A made-up ground robot's log, and the mistakes that users make in theirs."""

import numpy as np

import covey

ANCHORS = {"a1": (0, 0, 2), "a2": (14, 0, 2), "a3": (14, 10, 2), "a4": (0, 10, 2), "a5": (6, 13, 2)}
PERIOD = 0.1


class Log:
    """It wanders about the middle of the anchors. Change its arrays, and then replay it."""

    def __init__(self, anchors=4, seed=1, duration=60, speed=0.5, noise=0.1):
        random = np.random.default_rng(seed)
        self.t = np.arange(0, duration, PERIOD)
        self.places = np.array(list(ANCHORS.values())[:anchors], float)
        self.settings = "motion: planar\nfilter: {particles: 300}\nscore: {from: 10}\n"
        self.noise = noise
        place, heading, phase = complex(*random.uniform(4, 7, 2)), random.uniform(0, 6), random.uniform(0, 6)
        track = []
        for t in self.t:
            inward = np.angle((7 + 5j - place) * np.exp(-1j * heading)) * (abs(7 + 5j - place) / 4) ** 2
            turn = np.clip(inward / 3 + 0.3 * np.sin(t / 3 + phase), -0.6, 0.6) * (speed > 0)
            track.append((place.real, place.imag, heading, turn))
            place, heading = (
                place + speed * PERIOD * np.exp(1j * (heading + turn * PERIOD / 2)),
                heading + turn * PERIOD,
            )
        x, y, self.heading, turn = np.transpose(track)
        self.track = np.column_stack([x, y, 0 * x])
        self.velocity = speed + 0.02 * random.standard_normal(len(x)) + 0j
        self.gyro, self.wheels = turn + 0.01 * random.standard_normal((2, len(x)))
        distances = np.linalg.norm(self.track[::2, None] - self.places, axis=2)
        self.ranges = (distances + noise * random.standard_normal(distances.shape)).round(3)

    def during(self, start, end):
        return slice(round(start / PERIOD / 2), round(end / PERIOD / 2))

    def replay(self, folder, **settings):
        def write(name, heading, rows):
            (folder / name).write_text("\n".join([heading, *(",".join(map(str, row)) for row in rows)]) + "\n")

        t, names, robot = self.t.round(3), list(ANCHORS), ["r1"] * len(self.t)
        folder.mkdir(exist_ok=True)
        (folder / "covey.yaml").write_text(
            f"{self.settings}noise: {{range: {self.noise}, velocity: 0.02, gyro: 0.005}}"
        )
        write("anchors.csv", "id,x,y,z", zip(names, *self.places.T, strict=False))
        write("truth.csv", "t,id,x,y,z", zip(t, robot, *self.track.T, strict=True))
        write("gyro.csv", "t,id,wz", zip(t, robot, self.gyro, strict=True))
        write(
            "cmd_vel.csv",
            "t,id,vx,vy,wz",
            zip(t, robot, self.velocity.real, self.velocity.imag, self.wheels, strict=True),
        )
        rows = [
            (t[2 * i], "r1", names[j], value) for (i, j), value in np.ndenumerate(self.ranges) if np.isfinite(value)
        ]
        write("ranges.csv", "t,id,peer,range", rows)
        result = covey.replay(folder, settings)
        assert result.report["outcome"] == "done", result.report.get("traceback")
        return result


def swap(log):
    log.places[[2, 3]] = log.places[[3, 2]]


def misplace(log):
    log.places[1, 0] += 2.0


def zero(log):
    log.ranges[log.during(20, 40), 2] = 0


def freeze(log):
    log.ranges[log.during(20, 40), 2] = log.ranges[log.during(20, 40), 2][0]


def block(log):
    for start in (15, 30, 45):
        log.ranges[log.during(start, start + 6), 0] += start / 20


def flip_gyro(log):
    log.gyro *= -1


def flip_wheels(log):
    log.wheels *= -1


def overstate_turns(log):
    log.gyro /= 0.6
    log.wheels /= 0.6


def turn_in_degrees(log):
    log.gyro *= 180 / np.pi
    log.wheels *= 180 / np.pi


def twist_in_odom(log):
    log.velocity *= np.exp(1j * (log.heading - log.heading[0]))


def halve_wheels(log):
    log.velocity /= 2


def all_in_millimetres(log):
    log.ranges, log.places = 1000 * log.ranges, 1000 * log.places


def ranges_in_feet(log):
    log.ranges /= 0.3048


def understate_noise(log):
    log.noise /= 4


def overstate_noise(log):
    log.noise *= 10


def miscalibrate(log):
    log.ranges = 1.04 * log.ranges + 0.3


MISTAKES = {
    "swapped anchors": (swap, 4, "anchor_misplaced", ["a3", "a4"], "swapped"),
    "one of five anchors misplaced": (misplace, 5, "anchor_misplaced", ["a2"], "not where"),
    "one of three anchors misplaced": (misplace, 3, "anchor_misplaced", ["a1", "a2", "a3"], "do not fit"),
    "zeros": (zero, 4, "range_invalid", ["a3"], "zero"),
    "a frozen range": (freeze, 4, "range_invalid", ["a3"], "freeze"),
    "a blocked path": (block, 4, "nlos", ["a1"], "blocked"),
    "the gyro's sign": (flip_gyro, 4, "motion_mismatch", ["r1"], "against the reported turn"),
    "the wheels' sign": (flip_wheels, 4, "motion_mismatch", ["r1"], "of the wheels"),
    "a turn gain": (overstate_turns, 4, "motion_mismatch", ["r1"], "times those reported"),
    "a twist in the odom frame": (twist_in_odom, 4, "motion_mismatch", ["r1"], "fixed frame"),
    "the wheels' size": (halve_wheels, 4, "motion_mismatch", ["r1"], "the speed of r1"),
    "turns in degrees": (turn_in_degrees, 4, "units", ["r1"], "degrees"),
    "all in millimetres": (all_in_millimetres, 4, "units", ["r1"], "millimetres"),
    "ranges in feet": (ranges_in_feet, 4, "units", ["r1"], "3.281"),
    "too little noise stated": (understate_noise, 4, "noise_mismatch", ["r1"], "scatter"),
    "too much noise stated": (overstate_noise, 4, "noise_mismatch", ["r1"], "are good to"),
}
"""How to make each, with how many anchors, and the kind, the subjects and some words of its one diagnosis."""


def diagnosed(name, folder, seed=1, **settings):
    """Replay a log with a mistake. Return the diagnoses, and whether they are just the right one."""
    spoil, anchors, kind, subjects, words = MISTAKES[name]
    log = Log(anchors, seed)
    spoil(log)
    found = log.replay(folder, **settings).diagnoses
    return found, [(one["kind"], one["subjects"], words in one["text"]) for one in found] == [(kind, subjects, True)]
