"""Inputs of any size, and one just past or far past each limit of docs/limits.md."""

import math
import shutil

import numpy as np
from PIL import Image

from benchmarks.harness import ROOT

EDGE = "EDGE_SE2 {} {} 1 0 0 1 0 0 1 0 1\n"
LAUGHS = "a0: &a0 [1, 1]\n" + "".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12))


def written(path, text):
    path.write_text(text)
    return path


def sparse(path, size):
    with path.open("wb") as file:
        file.truncate(size)
    return path


def circling_log(folder, seconds):
    """One robot that drives in a circle among four anchors, with ranges at 5 Hz and its motion at 20 Hz."""
    folder.mkdir(parents=True)
    anchors, random = {"a1": (-9, -9), "a2": (9, -9), "a3": (9, 9), "a4": (-9, 9)}, np.random.default_rng(1)
    written(folder / "covey.yaml", "motion: planar\nnoise: {range: 0.1}\nfilter: {particles: 500}")
    written(folder / "anchors.csv", "id,x,y,z\n" + "".join(f"{name},{x},{y},0\n" for name, (x, y) in anchors.items()))
    with (folder / "cmd_vel.csv").open("w") as file:
        file.write("t,id,vx,wz\n")
        file.writelines(f"{step / 20},r1,1,0.2\n" for step in range(20 * seconds))
    with (folder / "ranges.csv").open("w") as file:
        file.write("t,id,peer,range\n")
        for step in range(5 * seconds):
            at = 5 * math.cos(step / 25), 5 * math.sin(step / 25)
            for name, place in anchors.items():
                file.write(f"{step / 5},r1,{name},{math.dist(at, place) + random.normal(0, 0.1):.3f}\n")
    return folder


def image_map(folder, free):
    Image.fromarray(free).save(folder / "map.png", compress_level=1)
    return written(folder / "map.yaml", "image: map.png\nresolution: 0.05\norigin: [0, 0, 0]")


def _scenario(text):
    return lambda folder: ["sim", written(folder / "scenario.yaml", text() if callable(text) else text)]


def _mission(make_map):
    return lambda folder: _scenario(f"mission: {{map: {make_map(folder).name}, start: [1, 1], goal: [3, 3]}}")(folder)


def _log(name, change):
    def make(folder):
        change(shutil.copytree(ROOT / "examples" / "log", folder / "log") / name)
        return ["replay", folder / "log"]

    return make


def _rows(header, row, count):
    return lambda path: written(path, header + "".join(row.format(n, n + 1) for n in range(count)))


def _maze(folder, side=1001):
    return written(folder / "maze.txt", f"{'o---' * side}o\n{'|   ' * side}|\n" * side + f"{'o---' * side}o\n")


def _fleet(folder):
    nodes = _rows("nodes:\n", "  r{0}: {{address: 'r{0}.local:7400'}}\n", 501)
    return ["deploy", nodes(folder / "fleet.yaml")]


PAST_LIMITS = {
    # What it is: how to make it and the command's words, and what the message must hold.
    "YAML of 1 GiB": (lambda folder: ["sim", sparse(folder / "s.yaml", 2**30)], "1 MiB"),
    "YAML with a billion aliases": (_scenario(LAUGHS), "200,000 values"),
    "YAML with aliases of a long text": (_scenario(f"a: &a {'x' * 50_000}\nb: [{'*a, ' * 500}]"), "characters"),
    "YAML 500,000 levels deep": (_scenario("a: " + "[" * 500_000), "20 levels"),
    "YAML with 500,000 values": (_scenario(f"a: [{'1,' * 500_000}]"), "200,000 values"),
    "a table of 1 GiB": (_log("ranges.csv", lambda path: sparse(path, 2**30)), "512 MiB"),
    "a table on one line": (_log("ranges.csv", _rows("t,id,peer,range\n", "1,r1,a1,{},", 500_000)), "1,048,576"),
    "a log of 2,001 robots": (_log("gyro.csv", _rows("t,id,wz\n", "1,r{1},0\n", 2001)), "2000 robots"),
    "a log of 8 days": (_log("gyro.csv", _rows("t,id,wz\n1,r1,0\n", "691200,r1,0\n", 1)), "604800 s"),
    "a survey of 101 anchors": (
        lambda folder: ["survey", _rows("id,peer,range\n", "a{},a{},5\n", 100)(folder / "ranges.csv")],
        "3 to 100",
    ),
    "a graph of 1 GiB": (lambda folder: ["merge", sparse(folder / "a.g2o", 2**30)], "128 MiB"),
    "a graph of 50,001 poses": (lambda folder: ["merge", _rows("", EDGE, 50_000)(folder / "a.g2o")], "50,000"),
    "a map of 1 GiB": (_mission(lambda folder: sparse(folder / "a.map", 2**30)), "32 MiB"),
    "a map of 100 million pixels": (_mission(lambda at: image_map(at, np.ones((10_000, 10_000), bool))), "25000000"),
    "a map of speckles": (
        _mission(lambda folder: image_map(folder, np.random.default_rng(1).integers(2, size=(5000, 5000), dtype=bool))),
        "1,000,000 walls",
    ),
    "a map 3 km across": (
        _mission(lambda folder: written(folder / "map.yaml", "boundary: [[0, 0], [3000, 0], [0, 9]]")),
        "2000 m",
    ),
    "a maze of over a million cells": (_mission(_maze), "1,000,000"),
    "a billion agents": (_scenario("agents: {count: 1000000000}"), "2000"),
    "257 anchors": (_scenario("anchors:\n" + "".join(f"  a{n}: [{n}, 0, 0]\n" for n in range(257))), "256"),
    "251 processes": (lambda folder: ["run", written(folder / "s.yaml", "agents: {count: 251}")], "250"),
    "a fleet of 501": (_fleet, "500"),
    "a billion particles": (_scenario("filter: {particles: 1000000000}"), "100000"),
    "201 agents of 100,000 particles": (_scenario("agents: {count: 201}\nfilter: {particles: 100000}"), "in all"),
    "a year": (_scenario("duration: 8760 h"), "604800"),
    "1,001 faults": (_scenario(f"faults: [{'{kill: r1}, ' * 1001}]"), "1000"),
    "a billion landmarks": (_scenario("landmarks: {count: 1000000000}"), "900"),
    "a billion targets": (_scenario("targets: {count: 1000000000}"), "100"),
    "a coordinate of 1e300": (_scenario("anchors: {a1: [1e300, 0, 0]}"), "100000000"),
    "a million steps a second": (_scenario("filter: {rate: 1000 kHz}"), "100"),
    "a million samples a second": (_scenario("rates: {gyro: 1000 kHz}"), "1000"),
}
