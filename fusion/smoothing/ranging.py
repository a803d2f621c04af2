"""The factors of ranges, bearings and sightings.

With d the distance between the antennas of i and j, s and o the scale and offset of all radios, and sᵢ and oᵢ each
radio's own:

    z = (1 + s + sᵢ) d + o + oᵢ + oⱼ + noise
"""

import numpy as np

from covey.fusion.filter.state import MIN_REACH
from covey.fusion.kernels.arrays import Array, Indices, Records
from covey.fusion.smoothing.knots import Instants, Knots
from covey.fusion.smoothing.unknowns import Group, Rows, member, rows_of

SCALE_SIGMA, RADIO_SCALE_SIGMA = 0.02, 0.01
OFFSET_SIGMA, RADIO_OFFSET_SIGMA = 0.3, 0.1  # m
EXACT = 1e-4


class RangeFactors:
    """Makes the rows of the measurements, which it keeps in order of link and then of time."""

    def __init__(self, knots: Knots, measurements: Records) -> None:
        self._knots, data, add = knots, knots.data, knots.unknowns.add
        ends = np.sort([measurements["source"], measurements["peer"]], axis=0).astype(int)
        links = np.unique(2 * (ends[0] * data.sites + ends[1]) + measurements["is_sighting"], return_inverse=True)[1]
        order = np.argsort(links, kind="stable")
        self.measurements, self.links = measurements[order], links[order]
        t, source, peer = (self.measurements[field] for field in ("t", "source", "peer"))
        self._by_radio = by_radio = ~self.measurements["is_sighting"]

        antennas = np.zeros((data.sites, 3))
        antennas[: len(data.tracks)] = [track.antenna for track in data.tracks]
        self._source, self._peer = (
            Instants(knots, end, t, antennas[end] * by_radio[:, None]) for end in (source, peer)
        )
        self._has_angle = {
            field: np.isfinite(self.measurements[field]) & self._source.has_odometry
            for field in ("bearing", "elevation")
        }

        self.measured = np.concatenate([np.arange(len(t)), *map(np.flatnonzero, self._has_angle.values())])
        """The measurement that each of the first rows comes from."""

        # The lives of one robot share its radio.
        names = [*(track.name for track in data.tracks), *data.anchors, *[""] * data.landmarks]
        radios = np.unique(names, return_inverse=True)[1]
        measures, takes_part = (np.isin(range(radios.max() + 1), radios[ends]) for ends in (source, [source, peer]))
        self.scale = add(np.zeros(1), SCALE_SIGMA, Group.RANGE_SCALE)
        self.offset = add(np.zeros(1), OFFSET_SIGMA, Group.RANGE_OFFSET)
        differ = measures & (measures.sum() > 1)
        self.radio_scale = add(np.zeros(len(differ)), RADIO_SCALE_SIGMA * differ, Group.RADIO_SCALE)[radios]
        self.radio_offset = add(np.zeros(len(differ)), RADIO_OFFSET_SIGMA * takes_part, Group.RADIO_OFFSET)[radios]

        each = np.zeros(len(t), int)
        self._scales = np.column_stack([each + self.scale, self.radio_scale[source]])
        self._offsets = [(each + self.offset, by_radio * 1.0)]
        self._offsets += [(self.radio_offset[end], by_radio * 1.0) for end in (source, peer)]
        self._place_landmarks()

    def rows(self, unexplained_turns: Array) -> list[Rows]:
        """Return the rows of the distances, and then those of the angles."""
        values, measured = self._knots.unknowns.values, self.measurements
        source, peer = self._source.poses(unexplained_turns), self._peer.poses(unexplained_turns)
        line = peer.position - source.position
        reach = np.maximum(np.linalg.norm(line, axis=1), MIN_REACH)

        def by_ends(by_line: Array, by_attitude: Array | float = 0.0) -> list[tuple[Indices, Array]]:
            return [self._source.slopes(source, -by_line, by_attitude), self._peer.slopes(peer, by_line)]

        scale, linear = 1 + values[self._scales].sum(axis=1) * self._by_radio, self._offsets
        error = scale * reach + sum(values[columns] * slope for columns, slope in linear) - measured["distance"]
        parts = [*by_ends(line * (scale / reach)[:, None]), *linear]
        parts.append((self._scales, np.outer(reach * self._by_radio, (1, 1))))
        made = [
            rows_of(
                error,
                parts,
                measured["sigma"],
                member(np.where(self._by_radio, Group.RANGE, Group.SIGHTING), self.links),
            )
        ]

        for field, chosen in self._has_angle.items():
            if chosen.any():
                angle, slope = _angle(field, np.vecmat(line, source.rotation))
                by_line = np.matvec(source.rotation, slope)
                error = (angle - measured[field] + np.pi) % (2 * np.pi) - np.pi
                parts = by_ends(by_line, np.cross(by_line, line))
                made.append(
                    Rows(
                        *(
                            part[chosen]
                            for part in rows_of(
                                error, parts, measured["angle_sigma"], member(Group.BEARING, self.links)
                            )
                        )
                    )
                )
        own = np.unique(self.radio_scale)[None]  # what they have in common is s
        return [*made, rows_of(values[own].sum(axis=1), [(own, np.ones(own.shape))], EXACT, Group.FIXED)]

    def _place_landmarks(self) -> None:
        """Start each landmark at the median of the places where it was seen."""
        knots, measured = self._knots, self.measurements
        if knots.data.landmarks:
            source, elevation = self._source.poses(knots.unexplained_turns()), np.nan_to_num(measured["elevation"])
            flat = np.cos(elevation) * np.exp(1j * measured["bearing"])
            seen = measured["distance"][:, None] * np.column_stack([flat.real, flat.imag, np.sin(elevation)])
            places = source.position + np.matvec(source.rotation, seen)
            for site in np.unique(measured["peer"][measured["peer"] >= knots.data.sites - knots.data.landmarks]):
                columns, place = knots.columns[knots.first[site], :3], np.median(places[measured["peer"] == site], 0)
                knots.unknowns.values[columns] = knots.unknowns.means[columns] = place


def _angle(field: str, line: Array) -> tuple[Array, Array]:
    """Return the bearing or the elevation of lines in the body frame, and its slope with respect to them."""
    x, y, z = line.T
    flat = np.maximum(np.hypot(x, y), MIN_REACH)
    if field == "bearing":
        return np.arctan2(y, x), np.column_stack([-y, x, 0 * z]) / flat[:, None] ** 2
    return np.arctan2(z, flat), np.column_stack([-x * z / flat, -y * z / flat, flat]) / (flat**2 + z**2)[:, None]
