"""A finished merge in the user's terms: robots' names, their frames, and what needs a word of warning."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from covey.fusion.graph.gauss_newton import Optimum, gauss_newton
from covey.fusion.graph.landmarks import with_landmarks
from covey.fusion.graph.merging import MergedGraph
from covey.fusion.graph.poses import inverse
from covey.fusion.kernels.arrays import Array, Indices, Mask
from covey.fusion.mapping.alignment import moved
from covey.recording.robot_graphs import RobotGraphs

FORMAT = 1
LONGEST_NAME = 48  # characters, which fit a file's name in any script
STRAINED = 10  # chi² per degree of freedom


@dataclass(frozen=True)
class MergeOutcome:
    """The robots' graphs and their merge, from which the report and the files are made."""

    names: list[str]
    read: RobotGraphs
    merged: MergedGraph
    last: Optimum | None = None
    """The first robot's map with its landmarks, after `finished`."""

    def finished(self) -> "MergeOutcome":
        """Optimise the first robot's map with its landmarks, if it has any. In any case, test that it has converged."""
        if not len(edges := self.edges_among(self.tied)):
            return self
        graph, poses, (seen, _, _) = self.read.graph, self.merged.poses, self.read.seen_from(self.tied)
        last = with_landmarks(graph, poses, edges, seen) if seen else gauss_newton(graph, poses, edges, steps=1)
        return replace(self, merged=replace(self.merged, poses=last.poses), last=last)

    def landmarks(self) -> Array:
        """Return the landmarks' places in the first robot's frame."""
        held = self.read.held[0]
        return moved(
            self.after()[held] @ inverse(self.merged.poses[held]),
            self.last.landmarks if self.last else np.empty((0, 3)),
        )

    @property
    def tied(self) -> Mask:
        """Mark the poses that have a place in the first robot's frame."""
        tied: Mask = self.merged.maps == self.merged.maps[self.read.held[0]]
        return tied

    def edges_among(self, poses: Mask) -> Indices:
        return np.flatnonzero(self.merged.used & poses[self.read.graph.ends[:, 0]])

    def before(self) -> Array:
        return self._framed(self.merged.alone, self.merged.pieces)

    def after(self) -> Array:
        return self._framed(self.merged.poses, self.merged.maps)

    def report(self) -> dict[str, Any]:
        graph, used, robots = self.read.graph, self.merged.used, self.read.robots
        kept, rejected = graph.is_link & used, graph.is_link & ~used
        figures = {}
        for robot, name in enumerate(self.names):
            touching = (robots[graph.ends] == robot).any(axis=1)
            figures[name] = {
                "poses": int((robots == robot).sum()),
                "poses_merged": int(self.tied[robots == robot].sum()),
                "links_kept": int((kept & touching).sum()),
                "links_rejected": int((rejected & touching).sum()),
            }
        ambiguous = [
            {"robots": [self.names[robots[piece]] for piece in pieces], "support": support, "rival": rival}
            for pieces, support, rival in self.merged.ambiguities
        ]
        seen, landmarks, _ = self.read.seen_from(self.tied)
        chi_squared = self.last.chi_squared if self.last else 0.0
        freedom = graph.size * graph.loops(used & self.tied[graph.ends[:, 0]]) + seen.axes * (
            len(seen) - len(landmarks)
        )
        notes = [*self.read.notes, *self._notes()]
        if self.last and not self.last.has_converged:
            notes.insert(0, "the optimiser did not reach an optimum; look for edges of extreme length or information")
        if seen and chi_squared > STRAINED * max(freedom, 1):
            notes.append("the sightings fit far worse than they claim: some are false, or this optimum is a local one")
        if unused := len(self.read.sightings) - len(seen):
            notes.append(f"{unused} sightings from untied poses are left out, for landmarks tie no robots together")
        return {
            "format": FORMAT,
            "command": "merge",
            "frame": self.names[0],
            "metrics": {
                "poses": len(robots),
                "poses_merged": int(self.tied.sum()),
                "links_kept": int(kept.sum()),
                "links_rejected": int(rejected.sum()),
                "chi_squared": chi_squared,
                "degrees_of_freedom": freedom,
            }
            | ({"landmarks": len(landmarks)} if landmarks else {}),
            "converged": not self.last or self.last.has_converged,
            "robots": figures,
            "untied": [name for name, robot in figures.items() if not robot["poses_merged"]],
            "ambiguous": ambiguous,
            "notes": notes,
        }

    def _notes(self) -> list[str]:
        graph, robots, notes = self.read.graph, self.read.robots, []
        for robot, name in enumerate(self.names):
            tied = self.tied[robots == robot]
            if tied.any() and not tied.all():
                notes.append(f"{name} is in pieces: nothing ties {(~tied).sum()} of its {len(tied)} poses to the rest")
            own = ~graph.is_link & (robots[graph.ends[:, 0]] == robot)
            seen, freedom = graph.chi_squared(self.merged.alone, np.flatnonzero(own)), graph.size * graph.loops(own)
            if freedom and seen > STRAINED * freedom:
                notes.append(
                    f"{name} fits its own edges {seen / freedom:.0f} times worse than they claim, in chi²; "
                    "if some of its loop closures may be false, move them to the file of links"
                )
        for ends in graph.ends[self.merged.unchecked]:
            first, second = (f"{self.names[robots[end]]} (pose {self.read.ids[end]})" for end in ends)
            notes.append(f"one link alone ties {first} to {second}, so nothing checks it")
        return notes

    def _framed(self, poses: Array, labels: Indices) -> Array:
        """Move each connected part to the frame of the first robot whose held pose is in it, or of its lowest pose."""
        anchors = {label: label for label in np.unique(labels).tolist()}
        anchors |= {int(labels[held]): held for held in reversed(self.read.held)}
        targets = np.where(np.isnan(self.read.graph.guesses), np.eye(4), self.read.graph.guesses)
        moves = np.empty_like(poses)
        moves[list(anchors)] = targets[list(anchors.values())] @ inverse(poses[list(anchors.values())])
        return moves[labels] @ poses


def robot_names(paths: Sequence[Path]) -> list[str]:
    """Name each robot after its file. Files of one name go by their folders too, and failing that by a number."""
    stems = [path.stem.casefold() for path in paths]
    names: list[str] = []
    for path, stem in zip(paths, stems, strict=True):
        text = path.stem if stems.count(stem) == 1 else f"{path.absolute().parent.name}-{path.stem}"
        name = base = "".join(letter if letter.isprintable() else "_" for letter in text[-LONGEST_NAME:])
        number = 1
        while name.casefold() in map(str.casefold, names):
            number += 1
            name = f"{base}-{number}"
        names.append(name)
    return names
