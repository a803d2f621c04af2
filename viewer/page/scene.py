"""A moment in three dimensions."""

import itertools
import math
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import viser
from scipy.spatial.transform import Rotation

from covey.experiments.evaluation.scoring.poses import CHI_SQUARED_95, COVARIANCE
from covey.files.wording import abridged
from covey.fusion.kernels.arrays import Array
from covey.fusion.mapping.alignment import moved
from covey.viewer import colours
from covey.viewer.colours import rgb
from covey.viewer.page.camera import ASPECT, FIELD_OF_VIEW, view_of_box
from covey.viewer.page.canvas import DIAMOND, PYRAMID, Canvas
from covey.viewer.page.links import Links, cut_pairs, nearest_pairs
from covey.viewer.page.moment import Backdrop, Moment, NodeState
from covey.viewer.things import cell_corners, things_of
from covey.viewer.tracks import TrackStretch

LAYERS = {
    "Ellipsoids": True,
    "Particles": True,
    "Truth": True,
    "Trails": True,
    "Links": True,
    "Far links": False,
    "World model": True,
    "Mission": True,
    "Names": True,
    "Landmark ids": False,
}
WEIGHTS = ("#f2d43d", "#35b779", "#31688e", "#440154")  # from the lightest particle to the heaviest

MAX_NAMES = 60
MAX_LINKS, MAX_TRAIL_LINES, MAX_MARKS = 5000, 6000, 1000
NEAREST = 3  # links of each node that are drawn, without the far ones
CROWD = 2.5  # markers' sizes, within which names are drawn as one
DENSE = 100  # links, past which they are drawn paler
WALL_HEIGHT, MIN_SPAN = 0.8, 5.0  # m
# The ends of a pose's lines, in the body frame. An outline hides neither the particles nor the ellipsoid.
DART = np.array([[1.5, 0, 0], [-1.1, 0.95, 0], [-0.5, 0, 0], [-1.1, -0.95, 0]])[[0, 1, 1, 2, 2, 3, 3, 0]]


class Choices(NamedTuple):
    """What the user has set."""

    node: str
    layers: Collection[str]
    magnified: float
    distance: float | None
    """The camera's rough distance from what it looks at."""


class _Agent(NamedTuple):
    name: str
    state: NodeState
    track: TrackStretch
    colour: str

    @property
    def place(self) -> Array:
        return np.asarray(self.track.places[-1])


class Scene:
    """Draws a moment in 3-D, one layer at a time."""

    def __init__(self, server: viser.ViserServer, setting: Backdrop) -> None:
        self._setting, self._indices = setting, {name: index for index, name in enumerate(setting.agents)}
        points = np.vstack([setting.extent, np.reshape(list(setting.site.anchors.values()), (-1, 3))])
        self._floor = float(points[:, 2].min()) if len(points) else 0.0
        points = np.vstack([points, self._on_floor(setting.site.walls)])
        low, high = (points.min(axis=0), points.max(axis=0)) if len(points) else (np.zeros(3), np.zeros(3))
        self._span = max(float((high - low).max()), MIN_SPAN)
        self._size = self._largest = self._span / max(70 if setting.planar else 55, 6 * len(setting.agents) ** 0.5)
        """The size of a marker. It shrinks as the camera comes near."""
        self._origin = np.append((low + high)[:2] / 2, self._floor)
        self._canvas = Canvas(server.scene, self._origin)
        self._places: dict[str, Array] = {}
        self._corners = low, high
        self._set_up_view(server, high - low)

    def draw(self, moment: Moment, links: Links, choices: Choices) -> None:
        agents = list(self._agents(moment))
        self._size = min(self._largest, (choices.distance or math.inf) / 60)
        anchors = {name: np.array(place) for name, place in self._setting.site.anchors.items()}
        self._places = anchors | {agent.name: agent.place for agent in agents}
        self._draw_site(moment)
        self._draw_poses(moment, agents, "Ellipsoids" in choices.layers, choices.magnified)
        layers: dict[str, Callable[[], None]] = {
            "Particles": lambda: self._draw_particles(moment, agents, choices.magnified),
            "Truth": lambda: self._draw_truth(moment, agents),
            "Trails": lambda: self._draw_trails(agents, "Truth" in choices.layers),
            "Links": lambda: self._draw_links(moment, links, choices),
            "World model": lambda: self._draw_world(moment, choices),
            "Mission": lambda: self._draw_mission(moment, agents),
            "Names": lambda: self._draw_names(moment, agents, choices),
        }
        for layer, draw in layers.items():
            if layer in choices.layers:
                draw()
        self._canvas.finish()

    def colour_of(self, name: str, state: NodeState) -> str:
        """Return a node's colour. A sub-swarm has its leader's."""
        leader = state.behaviour.get("leader")
        index = self._indices.get(leader if isinstance(leader, str) and leader in self._indices else name)
        return colours.INK if index is None else colours.of_agent(index)

    def whole_view(self, aspect: float = ASPECT) -> tuple[Array, Array]:
        """Return a camera position that sees the site and every node, wherever that has gone, and its target."""
        points = np.vstack([*self._corners, *self._places.values()])
        low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
        position, target = view_of_box(np.maximum(high - low, (MIN_SPAN, MIN_SPAN, 0)), self._setting.planar, aspect)
        shift = np.append((low + high)[:2] / 2, low[2]) - self._origin
        return position + shift, target + shift

    def close_up(self, name: str) -> tuple[Array, Array] | None:
        """Return a camera position near a node, and the point to look at."""
        if name not in self._places:
            return None
        target = self._places[name] - self._origin
        return target + self._largest * np.array([2.0, -7.0, 5.0]), target

    def _set_up_view(self, server: viser.ViserServer, size: Array) -> None:
        scene, step = server.scene, 10.0 ** np.floor(np.log10(self._span / 4))
        self.grid_step = float(step * (5 if self._span / step > 20 else 2 if self._span / step > 10 else 1))
        cells = np.ceil(np.maximum(size[:2], self._span / 3) / self.grid_step / 2) + 1
        (x, y), ticks = cells * self.grid_step, [np.arange(-n, n + 1) * self.grid_step for n in cells]
        grid = [[(at, -y, 0), (at, y, 0)] for at in ticks[0]] + [[(-x, at, 0), (x, at, 0)] for at in ticks[1]]
        self._grid = np.add(grid, self._origin)
        scene.configure_default_lights(False, cast_shadow=False)
        scene.add_light_ambient("/lights/ambient", intensity=2.0)
        scene.add_light_directional("/lights/sun", intensity=1.6, position=(-1.0, -2.0, 3.0))

        camera = server.initial_camera
        camera.position, camera.look_at = map(tuple, self.whole_view())
        camera.fov, camera.near, camera.far = FIELD_OF_VIEW, self._span / 2000, self._span * 1000

    def _agents(self, moment: Moment) -> Iterator[_Agent]:
        for name, state in moment.nodes.items():
            if state.track and len(state.track.t):
                yield _Agent(name, state, state.track, self.colour_of(name, state) if state.is_up else colours.FAINT)

    def _draw_site(self, moment: Moment) -> None:
        site, canvas = self._setting.site, self._canvas
        canvas.lines("floor", self._grid, rgb("#ffffff"), 1)  # viser's tone mapping makes this a pale grey
        shades = [rgb(colours.INK, 0.15 if moment.nodes[name].is_up else 0.8) for name in site.anchors]
        canvas.solids("anchors", PYRAMID, list(site.anchors.values()), shades, self._size)
        drops = [(place, (*place[:2], self._floor)) for place in self._places.values()]
        canvas.lines("heights", drops if len(drops) <= MAX_NAMES else [], rgb(colours.FAINT), 1)

        obstacles = [fault.obstacle for fault in moment.faults if fault.obstacle]
        edges = [ends for corners in obstacles for ends in itertools.pairwise((*corners, corners[0]))]
        for name, walls, colour in (("map", site.walls, colours.MUTED), ("obstacles", edges, colours.BAD)):
            foot = self._on_floor(walls).reshape(-1, 2, 3)
            top = foot + np.array([0, 0, WALL_HEIGHT])
            canvas.quads(f"{name}/sides", np.hstack([foot, top[:, ::-1]]), rgb(colour, 0.3), opacity=0.45)
            canvas.lines(f"{name}/tops", top, rgb(colour), 1.5)

    def _draw_poses(self, moment: Moment, agents: list[_Agent], with_ellipsoids: bool, magnified: float) -> None:
        if not agents:
            return
        turns = Rotation.from_quat([one.track.poses[-1, 4:8] for one in agents]).as_matrix()
        turns = [moment.placing(one.track.frames[-1])[:3, :3] for one in agents] @ turns
        darts = np.reshape([one.place for one in agents], (-1, 1, 3)) + self._size * DART @ turns.transpose(0, 2, 1)
        shades = np.repeat([rgb(one.colour) for one in agents], len(DART) // 2, axis=0)
        self._canvas.lines("poses", darts, shades, 2.5)
        if with_ellipsoids and (up := [one for one in agents if one.state.is_up]):
            covariances = np.array([one.track.poses[-1, COVARIANCE] for one in up])
            scaled = covariances * CHI_SQUARED_95[2 if self._setting.planar else 3] * magnified**2
            self._canvas.ellipsoids(
                "ellipsoids", [one.place for one in up], scaled, [rgb(one.colour) for one in up], self._span
            )

    def _draw_particles(self, moment: Moment, agents: list[_Agent], magnified: float) -> None:
        clouds = [np.empty((0, 4))]
        for one in agents:
            if one.state.is_up and len(cloud := one.state.particles):
                # About their own mean, and then about the pose, for they may be a step older than that.
                places = moved(moment.placing(one.track.frames[-1]), cloud[:, :3])
                mean = np.average(places, axis=0, weights=cloud[:, 3] + 1e-9)
                clouds.append(np.column_stack([one.place + magnified * (places - mean), cloud[:, 3]]))
        rows, stops = np.vstack(clouds), np.linspace(0, 1, len(WEIGHTS))
        shades = np.column_stack([np.interp(rows[:, 3], stops, part) for part in np.transpose(list(map(rgb, WEIGHTS)))])
        self._canvas.points("particles", rows[:, :3], shades, self._size / 9)

    def _draw_truth(self, moment: Moment, agents: list[_Agent]) -> None:
        robots = [one.track.true_places()[-1] for one in agents]
        things = [*self._setting.true_landmarks.values(), *moment.true_targets]
        misses = [(one.place, true) for one, true in zip(agents, robots, strict=True) if np.isfinite(true).all()]
        self._canvas.lines("truth/robots", _crosses([true for _, true in misses], self._size), rgb(colours.INK), 1.5)
        self._canvas.lines("truth/errors", misses, rgb(colours.BAD), 1.5)
        self._canvas.lines("truth/things", _crosses(things, 0.8 * self._size), rgb(colours.MUTED), 1)

    def _draw_trails(self, agents: list[_Agent], with_truth: bool) -> None:
        stride = 1 + sum(len(one.track.t) for one in agents) // MAX_TRAIL_LINES
        lines, shades, true_lines = [np.empty((0, 2, 3))], [np.empty((0, 3))], [np.empty((0, 2, 3))]
        for one in agents:
            track = one.track
            settled = ~np.isin(track.statuses, ("starting", "lost")) & (track.frames == track.frames[-1])
            lines.append(own := _joined_up(np.where(settled[:, None], track.places, np.nan), stride))
            shades.append(np.linspace(rgb(one.colour, 0.6), rgb(one.colour), len(own)))
            true_lines.append(_joined_up(track.true_places(), stride))
        self._canvas.lines("trails", np.vstack(lines), np.vstack(shades), 2.5)
        if with_truth:
            self._canvas.lines("truth/trails", np.vstack(true_lines), rgb(colours.MUTED, 0.2), 1)

    def _draw_links(self, moment: Moment, links: Links, choices: Choices) -> None:
        places, group_of = self._places, {name: index for index, group in enumerate(links.groups) for name in group}
        pairs = [pair for pair in links.pairs if pair[0] in places and pair[1] in places]
        own = [pair for pair in pairs if choices.node in pair]
        shown = pairs if "Far links" in choices.layers else nearest_pairs(pairs, places, NEAREST)
        others = sorted({*shown} - {*own})[:MAX_LINKS]
        for name, some, paled in (("others", others, 0.75 if len(others) > DENSE else 0.4), ("chosen", own, 0.15)):
            shades = [
                colours.of_group(group_of.get(pair[0], 0)) if links.pairs[pair] else colours.WARNING for pair in some
            ]
            ends = [(places[one], places[other]) for one, other in some]
            self._canvas.lines(f"links/{name}", ends, [rgb(shade, paled) for shade in shades], 1)
        cut = [(places[one], places[other]) for one, other in cut_pairs(moment) if {one, other} <= places.keys()]
        self._canvas.lines("links/cut", [np.linspace(*ends, 24) for ends in cut[:MAX_MARKS]], rgb(colours.BAD), 2.5)

    def _draw_world(self, moment: Moment, choices: Choices) -> None:
        if not (world := moment.world):
            return
        placing, names = moment.placing(world["frame"]), dict[str, Array]()
        for kind, colour in (("landmarks", colours.PURPLE), ("disputed", colours.BAD), ("targets", colours.WARNING)):
            things = things_of(world[kind], placing)
            size = self._size * (0.35 if kind == "landmarks" else 0.6)
            self._canvas.solids(f"world/{kind}", DIAMOND, things.means, rgb(colour), size)
            if "Ellipsoids" in choices.layers:
                scaled = things.covariances * CHI_SQUARED_95[3] * choices.magnified**2
                self._canvas.ellipsoids(f"world/ellipsoids_of_{kind}", things.means, scaled, rgb(colour), self._span)
            names |= dict(zip(things.names, things.means + np.array([0, 0, size]), strict=True))
        if "Landmark ids" in choices.layers:
            self._canvas.labels("world/ids", dict(itertools.islice(names.items(), 3 * MAX_NAMES)))
        for kind, colour, opacity, lift in (("searched", colours.GOOD, 0.05, 1), ("blocked", colours.INK, 0.5, 2)):
            corners = self._on_floor(
                moved(placing, cell_corners(world["cells"], kind))[..., :2], lift * self._largest / 50
            )
            self._canvas.quads(f"world/{kind}", corners, rgb(colour), opacity)

    def _draw_mission(self, moment: Moment, agents: list[_Agent]) -> None:
        canvas, mission = self._canvas, self._setting.mission
        if mission and mission.goal:
            turns = np.linspace(0, 2 * np.pi, 49)
            ring = mission.goal + mission.goal_radius * np.column_stack([np.cos(turns), np.sin(turns)])
            canvas.lines("mission/goal", _joined_up(self._on_floor(ring), 1), rgb(colours.GOOD), 4)
        if not (reports := [state.behaviour for state in moment.nodes.values() if state.behaviour]):
            return
        routes = [self._on_floor(_places_in(report.get("tracker_points"))) for report in reports]
        breaks = [self._on_floor(_places_in(report.get("breaks"))) for report in reports]
        canvas.solids("mission/tracker_points", DIAMOND, np.vstack(routes), rgb(colours.GOLD), self._size / 2)
        canvas.lines("mission/route", np.vstack([_joined_up(route, 1) for route in routes]), rgb(colours.GOLD), 2)
        canvas.solids("mission/breaks", DIAMOND, np.vstack(breaks), rgb(colours.INK), self._size / 2)
        led = [(one, leader) for one in agents if isinstance(leader := one.state.behaviour.get("leader"), str)]
        led = [(one, leader) for one, leader in led if one.state.is_up and leader in self._places]
        ties = [(one.place, self._places[leader]) for one, leader in led]
        canvas.lines("mission/sub_swarms", ties, [rgb(one.colour) for one, _ in led], 4)

    def _draw_names(self, moment: Moment, agents: list[_Agent], choices: Choices) -> None:
        shown = self._places.keys() if len(self._places) <= MAX_NAMES else self._places.keys() & {choices.node}
        clouds = {one.name: one.track.last().bounds(self._setting.planar)[0] for one in agents if one.name in shown}
        # Names that would cover each other become one label, which the chosen node heads.
        crowds: dict[str, list[str]] = {}
        for name in sorted(shown, key=lambda name: name != choices.node):
            near = (head for head in crowds if math.dist(self._places[head], self._places[name]) < CROWD * self._size)
            crowds.setdefault(next(near, name), []).append(_label(name, moment))
        labels = {}
        for head, texts in crowds.items():
            above = self._size + np.clip(choices.magnified * clouds.get(head, 0), self._size / 2, 10 * self._size)
            labels[abridged(texts, 3 if len(texts[0]) < 8 else 1)] = self._places[head] + np.array([0, 0, above])
        self._canvas.labels("names", labels)

    def _on_floor(self, places: Any, lift: float = 0.0) -> Array:
        flat = np.reshape(places, (-1, 2))
        return np.column_stack([flat, np.full(len(flat), self._floor + lift)])


def _label(name: str, moment: Moment) -> str:
    state = moment.nodes[name]
    if not state.is_up or state.status == "failed":
        return f"{name} {state.status}"
    origin = state.frame.partition("/")[0]
    return f"{name} (frame {origin})" if len(moment.frames) > 1 and origin else name


def _joined_up(points: Array, stride: int) -> Array:
    """Return the lines from each point to the next, except those at NaN. The last point is always kept."""
    points = points[::-stride][::-1]
    lines = np.stack([points[:-1], points[1:]], axis=1)
    return np.asarray(lines[np.isfinite(lines).all(axis=(1, 2))])


def _crosses(places: Any, size: float) -> Array:
    arms = size / 2 * np.stack([-np.eye(3), np.eye(3)], axis=1)
    return np.asarray(np.reshape(places, (-1, 1, 1, 3)) + arms)


def _places_in(listed: Any) -> Array:
    """Return rows of x and y, or none if a user's behaviour reported something else under the same key."""
    try:
        places = [one["place"] if isinstance(one, dict) else one for one in listed[:MAX_MARKS]]
        return np.array(places, float).reshape(len(places), 2)
    except (TypeError, ValueError, KeyError, OverflowError):
        return np.empty((0, 2))
