"""The `bus` keys, which scenario files and fleet files share."""

from typing import Literal

from covey.files.settings import Settings

Datagrams = Literal["auto", "always", "never"]


class BusSettings(Settings):
    """How nodes use the [radio network](radio.md)."""

    datagrams: Datagrams = "auto"
    """When a link uses UDP: `auto` while its TCP stalls; `always`, by one broadcast where that arrives; or `never`."""
