"""Each `filter.method`, by name."""

from collections.abc import Callable
from functools import partial

import numpy as np

from covey.fusion.dpf import Dpf
from covey.fusion.model import Setup
from covey.fusion.pose_filter import PoseFilter
from covey.fusion.published import Published
from covey.fusion.range_only import RangeOnly

METHODS: dict[str, Callable[[Setup, np.random.Generator], PoseFilter]] = {
    "dpf": Dpf,
    "published": Published,
    "published_no_mapping": partial(Published, mapping=False),
    "range_only": RangeOnly,
    "dead_reckoning": Dpf,  # and the agent gives it no ranges
}
