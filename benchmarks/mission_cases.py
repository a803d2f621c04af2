"""Missions on the public maps, as overrides of the shipped `maze`, and a small one to hunt in."""

import json

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from benchmarks.harness import DATA
from covey.files.yaml_file import dump_yaml
from covey.scenarios.maps import walls
from covey.scenarios.maps.reading import read_map

CELL = 2.0
MAZES = sorted((DATA / "mazes").glob("*.txt"))
OTHER_MAPS = {
    "room-32-32-4": DATA / "movingai" / "room-32-32-4.map",
    "den312d": DATA / "movingai" / "den312d.map",
    "nav2_depot": DATA / "ros_maps" / "nav2_depot" / "depot.yaml",
    "willow": DATA / "ros_maps" / "willow" / "willow-2010-02-18-0.10.yaml",
}


def small_mission(folder):
    """Write a scenario in which three robots pass a door and round a wall, and return its path."""
    floor = {
        "boundary": [[0, 0], [12, 0], [12, 8], [0, 8]],
        "walls": [[[4, 0], [4, 3.4]], [[4, 4.6], [4, 8]], [[7.5, 2], [7.5, 6]]],
    }
    scenario = {
        "duration": 40,
        "anchors": {"a1": [0, 0, 2], "a2": [12, 0, 2], "a3": [12, 8, 2], "a4": [0, 8, 2]},
        "agents": {"count": 3},
        "noise": {"range": 0.1},
        "filter": {"particles": 400},
        "mission": {"map": "door.yaml", "start": [1.5, 2], "goal": [10.5, 4]},
        "expect": {"collisions": "== 0"},
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "door.yaml").write_text(dump_yaml(floor))
    (folder / "small_mission.yaml").write_text(dump_yaml(scenario))
    return folder / "small_mission.yaml"


def on_map(path, **mission):
    """Return the overrides for a map, with an anchor at each corner."""
    corners = read_map(path, CELL).walls.reshape(-1, 2)
    (left, bottom), (right, top) = corners.min(axis=0).tolist(), corners.max(axis=0).tolist()
    anchors = {"a1": [left, bottom, 2], "a2": [right, bottom, 2], "a3": [right, top, 2], "a4": [left, top, 2]}
    return f"anchors={json.dumps(anchors)}", f"mission={json.dumps({'map': str(path), 'cell': CELL} | mission)}"


def _steps_from(free, passes, start):
    """Count the steps from `start` to each free cell of a grid, going only where `passes(a, b)`."""
    numbers, pairs = np.arange(free.size).reshape(free.shape), []
    for a, b in ((numbers[1:], numbers[:-1]), (numbers[:, 1:], numbers[:, :-1])):
        both = free.flat[a] & free.flat[b]
        pairs += [pair for pair in zip(a[both].tolist(), b[both].tolist(), strict=True) if passes(*pair)]
    graph = coo_array((np.ones(len(pairs)), np.transpose(pairs)), shape=(free.size, free.size))
    return dijkstra(graph, directed=False, indices=start)


def shortest_path(path):
    """Return the length of the shortest path through the cells of a maze, from its start to its goal, in metres."""
    floor = read_map(path, CELL)
    around, columns = walls.index(floor.walls), round(floor.walls.max() / CELL)

    def passes(a, b):
        (y, x), (y2, x2) = divmod(a, columns), divmod(b, columns)
        return walls.clearance(around, CELL * (x + x2 + 1) / 2, CELL * (y + y2 + 1) / 2, 0.1) > 0.05

    start, goal = (int(y / CELL) * columns + int(x / CELL) for x, y in (floor.start, floor.goal))
    return CELL * _steps_from(np.ones((columns, columns), bool), passes, start)[goal]


def two_ends(path, step=0.1, passable=0.33, roomy=0.6):
    """Find the two roomy places that are farthest apart by path, in the largest region that a robot can drive in."""
    floor = read_map(path, CELL)
    around, corners = walls.index(floor.walls), floor.walls.reshape(-1, 2)
    low, high = corners.min(axis=0), corners.max(axis=0)
    step = max(step, (high - low).max() / 600)
    xs, ys = (np.arange(a + step / 2, b, step) for a, b in zip(low, high, strict=True))
    room = np.array([[walls.clearance(around, x, y, 1.0) for x in xs] for y in ys])
    regions, count = ndimage.label(room > passable)
    inside = [(n, *np.argwhere(regions == n)[0]) for n in np.argsort(-np.bincount(regions.ravel()))[:count] if n]
    free = regions == next(n for n, row, column in inside if floor.is_free(xs[column], ys[row]))
    ends = [int(np.flatnonzero(free)[0])]
    for _ in range(2):
        ends.append(
            int(
                np.where(
                    free & (room > roomy), _steps_from(free, lambda a, b: True, ends[-1]).reshape(free.shape), 0
                ).argmax()
            )
        )
    start, goal = ([round(xs[end % len(xs)].item(), 2), round(ys[end // len(xs)].item(), 2)] for end in ends[1:])
    return {"start": start, "goal": goal}
