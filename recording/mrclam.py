"""Reads the UTIAS Multi-Robot Cooperative Localization and Mapping data sets, from their own files.

Leung, Halpern, Barfoot and Liu, International Journal of Robotics Research 30(8), 2011.
"""

import re
from pathlib import Path

import numpy as np

from covey.files.tables import read_columns
from covey.files.text import find_file
from covey.files.units import NO_UNIT
from covey.fusion.kernels.arrays import Array
from covey.recording.log import Log, Streams

SETTINGS = {"motion": "planar", "noise": {"range": 0.15, "bearing": 0.03, "velocity": 0.02, "gyro": 0.05}}
START_KNOWN_TO = (0.3, 0.2)  # m, rad
COMMAND_DELAY = 0.2  # s; the odometry files hold commands, which the robots follow this much later
CAMERA_SCALE = 1.04  # the cameras read 3 to 5 % long. Anchors let the filter learn that; under `mapping` nothing can


def is_mrclam(folder: Path) -> bool:
    return find_file(folder, "Barcodes.dat").is_file()


def read_mrclam(folder: Path, mapping: bool) -> Log:
    """Read a data set. Under `mapping`, the landmarks' places and the robots' starts serve for scoring alone."""
    log, scale = Log({}, {}), CAMERA_SCALE if mapping else 1.0
    surveyed = log.true_landmarks if mapping else log.anchors

    def read(name: str, columns: str) -> Array:
        table = read_columns(find_file(folder, name), dict.fromkeys(columns.split(), NO_UNIT))
        log.notes += table.notes()
        log.skipped_rows += len(table.skipped_lines)
        values = table.stack(*columns.split())
        return values[values[:, 0].argsort(kind="stable")]

    for subject, x, y in read("Landmark_Groundtruth.dat", "subject x y").tolist():
        surveyed[f"a{subject:.0f}"] = (x, y, 0.0)
    names = {
        barcode: f"a{subject:.0f}" if f"a{subject:.0f}" in surveyed else f"r{subject:.0f}"
        for subject, barcode in read("Barcodes.dat", "subject barcode").tolist()
    }

    robots = [
        match[1] for path in folder.iterdir() if (match := re.fullmatch(r"Robot(\d+)_Odometry.dat", path.name, re.I))
    ]
    for robot in sorted(robots, key=int):
        node = log.nodes[f"r{robot}"] = Streams()
        odometry = read(f"Robot{robot}_Odometry.dat", "time speed turn")
        node.commands = np.zeros((len(odometry), 7))
        node.commands[:, [0, 1, 6]] = odometry + np.array([COMMAND_DELAY, 0, 0])

        # The second column is the barcode, whatever its heading says, and the "range" is depth along the camera's axis.
        t, barcodes, depth, bearing = read(f"Robot{robot}_Measurement.dat", "time barcode range bearing").T
        node.ranges = np.column_stack([t, depth / np.cos(bearing) / scale, np.full(len(t), np.nan), bearing])
        node.peers = [names.get(barcode, f"barcode {barcode:.0f}") for barcode in barcodes.tolist()]

        if not find_file(folder, f"Robot{robot}_Groundtruth.dat").exists():
            log.notes.append(f"there is no Robot{robot}_Groundtruth.dat, so r{robot} has no start and is not scored")
            continue
        t, x, y, heading = read(f"Robot{robot}_Groundtruth.dat", "time x y heading").T
        node.truth = np.column_stack([t, x, y, np.zeros((len(t), 3)), np.sin(heading / 2), np.cos(heading / 2)])
        if len(t) and not mapping:
            node.start = np.append(node.truth[0, 1:], START_KNOWN_TO)

    log.sort_out_peers()
    return log
