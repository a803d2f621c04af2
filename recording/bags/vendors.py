"""The topics of a bag that are read by their fields: those that the settings name, and Nooploop's."""

from covey.files.settings import SettingError
from covey.files.wording import abridged, suggest
from covey.recording.bags import fields
from covey.recording.bags.fields import FieldReader
from covey.recording.bags.messages import NUMBERS, RANGES
from covey.recording.bags.settings import BagSettings
from covey.recording.bags.storage import Bag
from covey.recording.proposals import as_keys
from covey.recording.settings import ColumnKeys

MAX_TOPICS = 200  # of unknown types, whose definitions are looked at
DEFINE = "name the package that has its .msg file under definitions"


class VendorTopics:
    """Finds a reader for each such topic, and says which other topics seem to hold ranges."""

    def __init__(self, bag: Bag, settings: BagSettings, guess: bool) -> None:
        """With `guess`, those other topics are read too, if the bag has no ranges without them."""
        self._bag, self.notes = bag, list[str]()
        self.readers = {topic: self._named(topic, keys) for topic, keys in settings.fields.items() if keys}
        spoken_for = settings.fields.keys() | {topic for topic, ends in settings.ranges.items() if ends is None}
        unknown = [
            topic for topic, kind in bag.types.items() if not fields.is_standard(kind) and topic not in spoken_for
        ]
        self._undefined, likely = list[str](), dict[str, dict[str, str]]()
        for topic in unknown[:MAX_TOPICS]:
            if not (leaves := bag.definition(topic).leaves):
                self._undefined.append(topic)
            elif keys := fields.built_in(bag.types[topic], leaves):
                self.readers[topic] = FieldReader(topic, keys, leaves, with_roles=True)
            elif proposed := fields.guess(leaves):
                likely[topic] = proposed

        has_ranges = self.ranges or any(settings.ranges.values()) or any(kind in RANGES for kind in bag.types.values())
        self.guessed = likely if guess and not has_ranges else {}
        """The fields that were proposed, and have yet to be confirmed."""
        self.readers |= {
            topic: self._named(topic, ColumnKeys.model_validate(one)) for topic, one in self.guessed.items()
        }
        if likely and not self.guessed:
            self.notes.append(
                f"left out {abridged(list(likely))}; if it holds ranges, write {as_keys('fields', likely)}"
            )
        if self._undefined and not has_ranges:
            self.notes.append(f"the bag does not define the types of {abridged(self._undefined)}: to use one, {DEFINE}")
        self.types = bag.types | {topic: reader.stands_for for topic, reader in self.readers.items()}
        """Each topic's type, or the standard one that it stands for."""

    @property
    def ranges(self) -> list[str]:
        return [topic for topic, reader in self.readers.items() if reader.stands_for in NUMBERS]

    def nothing_to_read(self, file: str) -> SettingError:
        """Return the error for a bag with neither velocities nor ranges."""
        kinds = abridged(sorted({kind.rpartition("/")[2] for kind in self._bag.types.values()}), 8) or "empty topics"
        cause = f"has neither velocities (Odometry or Twist) nor ranges (Range), but only {kinds}"
        if self._undefined:
            return SettingError(
                (), f"{cause}, and does not define the type of {self._undefined[0]}", f"{DEFINE} in {file}"
            )
        return SettingError(
            (),
            cause,
            f"name the fields that hold them under fields, or topics of plain numbers under ranges, in {file}",
        )

    def _named(self, topic: str, keys: ColumnKeys) -> FieldReader:
        if topic not in self._bag.types:
            raise SettingError(("fields", topic), "the bag has no message on it", suggest(topic, self._bag.types))
        if not (leaves := self._bag.definition(topic).leaves):
            raise SettingError(("fields", topic), f"the bag does not define {self._bag.types[topic]}", DEFINE)
        return FieldReader(topic, keys, leaves)
