import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("quick", max_examples=150, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

DATA = Path(os.environ.get("COVEY_DATA", Path(__file__).parents[2] / "shared" / "data"))


def _needed(folder, what):
    if not folder.is_dir():
        (pytest.fail if os.environ.get("COVEY_REQUIRE_DATA") else pytest.skip)(
            f"needs {what}; see docs/contributing.md"
        )
    return folder


@pytest.fixture
def data():
    return _needed(DATA, "the public recordings in $COVEY_DATA")


@pytest.fixture
def captures():
    return _needed(DATA.parent / "devices" / "captures", "the device captures beside $COVEY_DATA")
