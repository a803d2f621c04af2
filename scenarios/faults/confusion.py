"""Gives some sightings the name of another landmark, whether they are simulated or recorded."""

import random
from collections.abc import Iterable

from covey.scenarios.schema import RunSettings
from covey.sensors.samples import View


class Confusion:
    def __init__(self, settings: RunSettings, names: Iterable[str]) -> None:
        self._names, self._random = sorted(names), random.Random(f"{settings.seed}/confusion")
        self._share = settings.landmarks.confused if settings.landmarks and len(self._names) > 1 else 0.0

    def apply(self, view: View) -> View:
        """Where two sightings of one view come to have one name, the confused one stays."""
        wrong = [name for name in view.landmarks if self._share and self._random.random() < self._share]
        if not wrong:
            return view
        renamed = {name: point for name, point in view.landmarks.items() if name not in wrong}
        for name in wrong:
            renamed[self._random.choice([other for other in self._names if other != name])] = view.landmarks[name]
        return view._replace(landmarks=renamed)
