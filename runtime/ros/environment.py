"""The ROS 2 variables of an installed node, which install.sh keeps beside its fleet file."""

import os
import shlex
from pathlib import Path

from covey.files.errors import InputError

FILE_NAME = "ros.env"


def adopt_ros_environment(folder: Path) -> None:
    """Give this process the service's variables, as systemd would. A doctor under sudo has none of the shell's."""
    path = folder / FILE_NAME
    try:
        words = shlex.split(path.read_text("utf-8"), comments=True) if path.exists() else []
        os.environ.update({name: value for name, equals, value in (word.partition("=") for word in words) if equals})
    except (OSError, ValueError) as error:
        raise InputError(path, f"cannot be read: {error}", 'write each line as NAME="value"') from None
