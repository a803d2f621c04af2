"""Walls sorted into square buckets, so that a ray or a disc meets only those near it."""

import math
from typing import NamedTuple

import numpy as np

from covey.fusion.kernels.arrays import Array, Indices
from covey.fusion.kernels.compiled import kernel, shared

BUCKET = 1.0  # m
MAX_GAP = 0.5  # m that are measured


class Walls(NamedTuple):
    segments: Array
    """Relative to `low`."""
    low: Array
    columns: int
    rows: int
    starts: Indices
    """Where each bucket's walls begin in `members`."""
    members: Indices


def index(segments: Array) -> Walls:
    low = segments.reshape(-1, 2).min(axis=0) - 1.5 * BUCKET
    segments = np.ascontiguousarray(segments - np.tile(low, 2))
    columns, rows = (segments.reshape(-1, 2).max(axis=0) / BUCKET + 2).astype(int).tolist()
    pairs = np.unique(_buckets_and_walls(segments, columns))
    starts = np.searchsorted(pairs // len(segments), np.arange(columns * rows + 1))
    return Walls(segments, low, columns, rows, starts, pairs % len(segments))


@kernel
def _buckets_and_walls(segments: Array, columns: int) -> Indices:
    """Each as bucket × walls + wall. A wall is walked in pieces, and is in each bucket that a piece's box touches."""
    pairs = []
    for wall in range(len(segments)):
        x, y, dx, dy = segments[wall, 0], segments[wall, 1], *_span(segments, wall)
        pieces = int(math.hypot(dx, dy) / BUCKET) + 1
        for piece in range(pieces):
            x0, x1, y0, y1 = (
                x + dx * piece / pieces,
                x + dx * (piece + 1) / pieces,
                y + dy * piece / pieces,
                y + dy * (piece + 1) / pieces,
            )
            for row in range(int(min(y0, y1) / BUCKET - 1e-6), int(max(y0, y1) / BUCKET + 1e-6) + 1):
                for column in range(int(min(x0, x1) / BUCKET - 1e-6), int(max(x0, x1) / BUCKET + 1e-6) + 1):
                    pairs.append((row * columns + column) * len(segments) + wall)
    return np.array(pairs)


@shared
def _span(segments: Array, wall: int) -> tuple[float, float]:
    return segments[wall, 2] - segments[wall, 0], segments[wall, 3] - segments[wall, 1]


@kernel
def clearance(walls: Walls, x: float, y: float, most: float) -> float:
    """The distance to the nearest wall, or `most`."""
    segments, x, y, nearest = walls.segments, x - walls.low[0], y - walls.low[1], most
    for row in range(max(int((y - most) / BUCKET), 0), min(int((y + most) / BUCKET) + 1, walls.rows)):
        for column in range(max(int((x - most) / BUCKET), 0), min(int((x + most) / BUCKET) + 1, walls.columns)):
            bucket = row * walls.columns + column
            for wall in walls.members[walls.starts[bucket] : walls.starts[bucket + 1]]:
                (dx, dy), px, py = _span(segments, wall), x - segments[wall, 0], y - segments[wall, 1]
                along = min(max((px * dx + py * dy) / (dx * dx + dy * dy + 1e-30), 0.0), 1.0)
                nearest = min(nearest, math.hypot(px - along * dx, py - along * dy))
    return nearest


@kernel
def cast(walls: Walls, x: float, y: float, cos: float, sin: float, most: float) -> float:
    """How far a ray gets, or `most`."""
    segments, starts, members, x, y = walls.segments, walls.starts, walls.members, x - walls.low[0], y - walls.low[1]
    column, row, nearest, entered = math.floor(x / BUCKET), math.floor(y / BUCKET), most, 0.0
    while entered < nearest and 0 <= column < walls.columns and 0 <= row < walls.rows:
        bucket = row * walls.columns + column
        for member in range(starts[bucket], starts[bucket + 1]):
            wall = members[member]
            (dx, dy), px, py = _span(segments, wall), segments[wall, 0] - x, segments[wall, 1] - y
            across = cos * dy - sin * dx
            if across:
                distance, along = (px * dy - py * dx) / across, (px * sin - py * cos) / across
                if 0 <= distance < nearest and -1e-9 <= along <= 1 + 1e-9:
                    nearest = distance
        to_column = ((column + (cos > 0)) * BUCKET - x) / cos if cos else math.inf
        to_row = ((row + (sin > 0)) * BUCKET - y) / sin if sin else math.inf
        if to_column < to_row:
            entered, column = to_column, column + (1 if cos > 0 else -1)
        else:
            entered, row = to_row, row + (1 if sin > 0 else -1)
    return nearest


@kernel
def scan(walls: Walls, places: Array, robot: int, heading: float, radius: float, beams: int, most: float) -> Array:
    """The true ranges all round one robot, counter-clockwise from its nose. The other robots are discs."""
    x, y, ranges, step = places[robot, 0], places[robot, 1], np.empty(beams), 2 * math.pi / beams
    for beam in range(beams):
        ranges[beam] = cast(walls, x, y, math.cos(heading + beam * step), math.sin(heading + beam * step), most)
    for other in range(len(places)):
        apart = math.hypot(places[other, 0] - x, places[other, 1] - y)
        if radius < apart < most + radius:
            bearing, half = math.atan2(places[other, 1] - y, places[other, 0] - x) - heading, math.asin(radius / apart)
            for beam in range(math.ceil((bearing - half) / step), math.floor((bearing + half) / step) + 1):
                off = beam * step - bearing
                hit = apart * math.cos(off) - math.sqrt(max(radius**2 - (apart * math.sin(off)) ** 2, 0.0))
                ranges[beam % beams] = min(ranges[beam % beams], hit)
    return ranges


@kernel
def hold_back(walls: Walls, places: Array, before: Array, radius: float, touching: Array) -> None:
    """Undoes each move that goes into a wall or another robot. `touching` becomes each robot's gap to the nearest."""
    for robot in range(len(places)):
        gap, gap_before = (
            _gap(walls, places, robot, places[robot], radius),
            _gap(walls, places, robot, before[robot], radius),
        )
        if gap < 0 and gap < gap_before:
            places[robot, 0], places[robot, 1] = before[robot, 0], before[robot, 1]
        touching[robot] = gap


@kernel
def _gap(walls: Walls, places: Array, robot: int, at: Array, radius: float) -> float:
    gap = clearance(walls, at[0], at[1], radius + MAX_GAP) - radius
    for other in range(len(places)):
        if other != robot:
            gap = min(gap, math.hypot(places[other, 0] - at[0], places[other, 1] - at[1]) - 2 * radius)
    return gap
