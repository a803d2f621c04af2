import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A shell starts a background job with SIGINT ignored, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("quick", max_examples=150, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

DATA = Path(os.environ.get("COVEY_DATA", Path(__file__).parents[2] / "shared" / "data"))
WARM_UP = """
from covey.agents.settings import NodeSettings
from covey.runtime.warm_up import warm_up
warm_up(NodeSettings(name="r", world={}, behaviour="navigate"))
"""


def pytest_sessionstart(session):
    """Workers that compiled side by side would each keep kernels of their own, which may round differently."""
    if session.config.getoption("numprocesses") and not hasattr(session.config, "workerinput"):
        subprocess.run([sys.executable, "-c", WARM_UP], check=True)


def _lacking(what, required_by):
    (pytest.fail if os.environ.get(required_by) else pytest.skip)(f"needs {what}; see docs/contributing.md")


def _needed(folder, what):
    if not folder.is_dir():
        _lacking(what, "COVEY_REQUIRE_DATA")
    return folder


@pytest.fixture
def data():
    return _needed(DATA, "the public recordings in $COVEY_DATA")


@pytest.fixture
def captures():
    return _needed(DATA.parent / "devices" / "captures", "the device captures beside $COVEY_DATA")


@pytest.fixture(scope="session")
def chromium():
    """The path of the system's browser."""
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        _lacking("Chromium on the PATH", "COVEY_REQUIRE_TOOLS")
    return path


@pytest.fixture
def namespaces():
    if os.geteuid() != 0 or not all(map(shutil.which, ("ip", "nft", "unshare"))):
        _lacking("root, ip, nft and unshare, for network namespaces", "COVEY_REQUIRE_TOOLS")


@pytest.fixture
def systemd_analyze():
    return shutil.which("systemd-analyze") or _lacking("systemd-analyze", "COVEY_REQUIRE_TOOLS")
