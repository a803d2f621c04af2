"""What a log cannot say for itself, whether it is a folder of tables or a bag."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Literal, get_args

from pydantic import BeforeValidator, Field

from covey.files.names import Name
from covey.files.places import Coordinate, Point
from covey.files.settings import Settings

TableName = Literal["ranges", "cmd_vel", "gyro", "truth", "anchors"]
TABLES = get_args(TableName)


def _per_peer_or_one(value: object) -> object:
    """A union of the two forms would word each mistake twice."""
    return value if isinstance(value, dict) or value is None else {"": value}


Text = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]
Heading = Annotated[Text, Field(min_length=1, max_length=200)]


class ColumnKeys(Settings):
    """What a table or a message calls each of covey's columns. A unit may follow in brackets."""

    t: Heading | None = None
    id: Heading | None = None
    peer: Heading | None = None
    range: Annotated[dict[Text, Heading] | None, BeforeValidator(_per_peer_or_one)] = None
    """One heading; one with a `*` for the peer; or a heading for each peer."""
    valid: Heading | None = None
    """Ranges for which this is 0 are left out."""
    sigma: Heading | None = None
    bearing: Heading | None = None
    tag: Heading | None = None
    peer_tag: Heading | None = None
    vx: Heading | None = None
    vy: Heading | None = None
    vz: Heading | None = None
    wx: Heading | None = None
    wy: Heading | None = None
    wz: Heading | None = None
    x: Heading | None = None
    y: Heading | None = None
    z: Heading | None = None
    qx: Heading | None = None
    qy: Heading | None = None
    qz: Heading | None = None
    qw: Heading | None = None

    def aliases(self) -> dict[str, str]:
        """Return the headings by column. That of `range` is left out if there is one for each peer."""
        given = {name: getattr(self, name) for name in ColumnKeys.model_fields}
        given["range"] = one if "*" not in (one := (self.range or {}).get("", "")) else None
        return {name: heading for name, heading in given.items() if heading}

    @property
    def is_per_peer(self) -> bool:
        return bool(self.range) and "range" not in self.aliases()


class TableKeys(ColumnKeys):
    file: str | None = None
    """The table's file, if it has another name."""


class RobotKeys(Settings):
    """What a log does not say of one robot."""

    height: Coordinate | None = None
    """Under `planar`, the z of its body."""
    antennas: dict[Name, Point] = Field({}, max_length=16)
    """Each of its tags, by the id that the ranges give it, with its lever arm."""


class SiteKeys(Settings):
    """The keys that a log folder and a bag share."""

    anchors: dict[Name, Point] = Field({})
    height: Coordinate | None = None
    """Under `planar`, the z of every robot that has no `height` of its own."""
    robots: Mapping[Name, RobotKeys | None] = Field({})

    def heights(self, names: Iterable[str]) -> dict[str, float]:
        """Return the height of each of these robots that is given one."""
        own = {name: robot.height for name, robot in self.robots.items() if robot and robot.height is not None}
        return ({} if self.height is None else dict.fromkeys(names, self.height)) | own


class LogSettings(SiteKeys):
    robots: dict[Name, RobotKeys | None] = Field({})
    columns: dict[TableName, TableKeys] = Field({})
