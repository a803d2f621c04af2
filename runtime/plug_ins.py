"""Loads the classes that a node's settings name. A node cannot do so itself, for it reads no file."""

from covey.agents.behaviours.interface import Behaviour
from covey.agents.description import BUILT_IN
from covey.agents.estimator.interface import Estimator
from covey.files.user_code import load_class


def load_behaviour(name: str) -> type[Behaviour]:
    """`name` is built in, or is FILE.py:CLASS, or MODULE:CLASS."""
    return load_class(BUILT_IN.get(name, name), "class", "give it a method step", lambda kind: hasattr(kind, "step"))


def load_estimator(name: str) -> type[Estimator]:
    def fits(kind: type) -> bool:
        return issubclass(kind, Estimator) and kind is not Estimator

    return load_class(name, "estimator", "derive it from covey.Estimator", fits)
