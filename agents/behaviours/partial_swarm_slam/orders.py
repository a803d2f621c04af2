"""What every robot of a mission is told. None of it is of the map."""

from typing import Literal

from pydantic import Field

from covey.files.places import Place
from covey.files.settings import Settings
from covey.files.units import Metres, Number, TurnRate


class Orders(Settings):
    goal: Place | None = None
    """Where all are to go, m. Left out: a maze's first `G`."""
    goal_radius: Metres = Field(1.5, ge=0.5, le=100)
    """A robot has arrived once it has been this near the goal, with no wall between, m."""
    strategy: Literal["ps_slam", "published", "priority_turn", "random_turn"] = "ps_slam"
    """`ps_slam` is covey's; the others are for comparison."""
    width: Metres = Field(0.3, ge=0.1, le=1)
    """Of a robot, which is a disc, m."""
    margin: Metres = Field(0.2, ge=0.15, le=0.5)
    """A robot passes a gap that is this much wider than itself, m."""
    acceleration: Number = Field(2.0, ge=0.1, le=100)
    """The most that a robot has, m/s²."""
    turn_rate: TurnRate = Field(2.0, ge=0.1, le=10)
    """The most that a robot has, rad/s."""

    @property
    def least_gap(self) -> float:
        return self.width + self.margin
