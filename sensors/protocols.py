"""The serial protocols, by name."""

from covey.sensors.codec import Codec
from covey.sensors.ld06 import Ld06
from covey.sensors.linktrack import LinkTrack
from covey.sensors.timestamps import Timestamps
from covey.sensors.xsens import Xsens

CODECS: dict[str, type[Codec]] = {"xsens": Xsens, "linktrack": LinkTrack, "timestamps": Timestamps, "ld06": Ld06}
