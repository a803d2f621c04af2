"""`covey survey`: from the files to lines for a fleet file, with the frame and every warning as comments."""

import sys
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from covey.files.errors import InputError
from covey.files.wording import abridged, printable, suggest
from covey.fusion.survey.frame import Frame
from covey.fusion.survey.pairs import Pairs, condense
from covey.fusion.survey.survey import Flexible, Survey, survey
from covey.recording.anchor_ranges import length, read_anchor_ranges, read_heights

USUAL_NOISE = 0.1  # m
LARGE_BIAS = 0.15  # m
MANY_WRONG = 0.25
IN_LINE = 2.0  # times its ±, by which an anchor must stand off a line


@dataclass(frozen=True)
class Options:
    """The options of `covey survey`, as the user wrote them."""

    heights_file: Path | None = None
    heights: Sequence[str] = ()
    only: str = ""
    frame: str = ""
    mirror: bool = False
    noise: str | None = None
    offset: str = "0"
    csv: bool = False


def survey_file(path: Path, options: Options) -> None:
    read = read_anchor_ranges(path, _listed(options.only))
    names, offset = read.names, length("--offset", options.offset)
    heights = read_heights(options.heights_file, options.heights, names)
    noise = (read.sigma or USUAL_NOISE) if options.noise is None else length("--noise", options.noise)
    if noise <= 0:
        raise InputError("--noise", "is not over 0", "give the standard deviation of one range")
    pairs = condense(len(names), {pair: ranges - offset for pair, ranges in read.readings.items()}, noise)
    try:
        found = survey(pairs, heights, _frame(options.frame, names))
    except Flexible as flexible:
        fix = f"measure {abridged(_pair_names(names, flexible.braces), 8)} too, or again if it is there"
        cause = "the layout is not determined: too few pairs have ranges that agree, so parts of it can swing"
        raise InputError(path, cause, fix + (", or give the heights" if heights is None else "")) from None
    if options.frame and _width(found, [found.frame.left]) < IN_LINE:
        raise InputError("--frame", "its three anchors lie in one line", "name a third that stands off to the side")
    if options.mirror:
        found = replace(found, places=found.places * [1, -1, 1])

    count = sum(map(len, read.readings.values()))
    remarks = [
        f"{len(names)} anchors, from {count} ranges of {len(pairs.distance)} pairs. "
        f"{pairs.outliers} were outliers; the rest have {pairs.noise:.3f} m of noise.",
        *_frame_remarks(found, names, heights is not None, options.mirror),
        *(f"WARNING: {warning}" for warning in _warnings(found, pairs, names, offset)),
        *(f"Note: {note}" for note in read.notes),
    ]
    for remark in remarks:
        text = textwrap.fill(
            printable(remark), 110, initial_indent="# ", subsequent_indent="#   ", break_on_hyphens=False
        )
        print(text, file=sys.stderr if options.csv else sys.stdout)
    print(*(_table(found, names) if options.csv else _fleet_lines(found, names, heights is not None)), sep="\n")


def _fleet_lines(found: Survey, names: Sequence[str], has_heights: bool) -> Iterator[str]:
    lines = [f"  {name}: {{position: [{_cells(at, ', ')}]}}" for name, at in zip(names, found.places, strict=True)]
    yield "nodes:"
    for line, (across, up) in zip(lines, found.radii, strict=True):
        sigmas = f"± {across:.3f} m" + ("" if has_heights else f" in x and y, ± {up:.3f} m in z")
        yield f"{line:<{max(map(len, lines))}}  # {sigmas}"


def _table(found: Survey, names: Sequence[str]) -> Iterator[str]:
    yield "id,x,y,z,within_xy,within_z"
    for name, place, radii in zip(names, found.places, found.radii, strict=True):
        yield f"{name},{_cells([*place, *radii], ',')}"


def _frame_remarks(found: Survey, names: Sequence[str], has_heights: bool, mirrored: bool) -> Iterator[str]:
    origin, ahead, side = (names[anchor] for anchor in found.frame)
    here, there = ("right", "left") if mirrored else ("left", "right")
    if has_heights:
        yield f"Frame: x = y = 0 at {origin}, x runs towards {ahead}, and z is up, with the heights as given."
    elif found.flat:
        yield (
            f"Frame: the origin is {origin}, and x runs towards {ahead}. No heights were given and the ranges fit one "
            "plane, so the anchors are taken to be level, at z = 0. Give --heights for a true z."
        )
    else:
        top = names[int(found.places[:, 2].argmax())]
        yield (
            f"Frame: the origin is {origin}, x runs to {ahead}, and {side} has z = 0 too. No heights were given, so z "
            f"is up only if these three are level, and if {top} is above them; if it is below, negate every z. "
            "Give --heights for a true and far surer z."
        )
    yield (
        f"Ranges cannot tell a layout from its mirror image. Standing at {origin} and facing {ahead}, you should have "
        f"{side} on your {here}. If it is on your {there}, run again {'without' if mirrored else 'with'} --mirror."
    )
    yield "Each anchor is within its ± of its place in this frame, 19 times in 20."


def _warnings(found: Survey, pairs: Pairs, names: Sequence[str], offset: float) -> Iterator[str]:
    measured = list(zip(pairs.first.tolist(), pairs.second.tolist(), strict=True))
    labels, wrong = _pair_names(names, measured), np.flatnonzero(~found.kept)
    if len(wrong):
        misfits = [f"{labels[pair]} ({found.residuals[pair]:+.2f} m)" for pair in wrong]
        yield f"left out pairs that disagree with the rest, as a blocked path does: {abridged(misfits, 12)}."
    if len(wrong) > MANY_WRONG * len(labels) or found.bias > LARGE_BIAS:
        yield "the ranges fit no layout well. Check the anchors' names and heights, and that none of them moved."
    if found.offset is not None:
        word, total = "long" if found.offset > 0 else "short", offset + found.offset
        yield f"all ranges seem to read {abs(found.offset):.2f} m {word}. Run again with --offset {total:.2f}."
    if found.movable or not found.unique:
        who = abridged([names[anchor] for anchor in found.movable], 12) or "a part of it"
        joined = pairs.neighbours(found.kept)
        lacking = sorted(zip(*np.nonzero(np.triu(~joined, 1)), strict=True), key=lambda pair: joined[[*pair]].sum())
        fix = f"Measure {abridged(_pair_names(names, lacking), 4)}" if lacking else "Add an anchor, or more readings"
        yield f"the layout is not determined: {who} may be mirrored or elsewhere, and fit about as well. {fix}."
    if found.spare == 0:
        yield "no pair is there to spare, so a wrong one would go unnoticed."
    if _width(found, range(len(names))) < IN_LINE:
        yield "the anchors lie in one line, as far as the ranges show. A robot could not tell its side of it."


def _width(found: Survey, anchors: Iterable[int]) -> float:
    """Return how far any of them stands off the x axis, in units of its sigma."""
    return max(float(abs(found.places[one, 1]) / max(found.radii[one, 0], 1e-3)) for one in anchors)


def _frame(text: str, names: list[str]) -> Frame | None:
    if not (chosen := _listed(text)):
        return None
    for name in sorted({*chosen} - {*names}):
        raise InputError("--frame", f"'{name}' is no anchor", suggest(name, names))
    if len(chosen) != 3 or len({*chosen}) != 3:
        raise InputError("--frame", "should name three anchors", f"write, for example, --frame {','.join(names[:3])}")
    return Frame(*map(names.index, chosen))


def _listed(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _pair_names(names: Sequence[str], pairs: Iterable[tuple[int, int]]) -> list[str]:
    return [f"{names[first]}–{names[second]}" for first, second in pairs]


def _cells(numbers: Iterable[float], between: str) -> str:
    return between.join(f"{number:z.3f}" for number in numbers)
