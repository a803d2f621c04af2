"""`covey view`."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

from covey.cli.terminal import exits
from covey.deploy.fleet import is_fleet_file, load_fleet
from covey.deploy.keys import OBSERVER
from covey.files.errors import InputError
from covey.files.extras import require_extra
from covey.runtime.logs import log_to_stderr
from covey.viewer.result import open_result

if TYPE_CHECKING:
    from covey.viewer.page.page import MomentSource


def view(target: Path, port: int | None) -> None:
    """Serve the page until the process is interrupted."""
    if not target.exists():
        raise InputError(target, "does not exist", "name a result folder or a fleet file")
    if target.is_file() and (target.suffix in (".html", ".json") or not is_fleet_file(target)):
        raise InputError(
            target, "is no fleet file", "name a result's folder, or watch a scenario with covey run --view"
        )
    require_extra("view", "viser", "covey view")
    from covey.viewer.page.page import Page
    from covey.viewer.page.server import address_of, open_in_browser, serving

    with _source_of(target) as source, serving(port) as server:
        exits.interrupt_on_signals()
        page = Page(server, source)
        print(f"the page is at {address_of(server)}; Ctrl-C ends it", flush=True)
        open_in_browser(address_of(server))
        page.run()


def _source_of(target: Path) -> contextlib.AbstractContextManager["MomentSource"]:
    from covey.viewer.page.finished import FinishedRun
    from covey.viewer.page.live_fleet import following

    if target.is_dir():
        return contextlib.nullcontext(FinishedRun(open_result(target)))
    log_to_stderr(OBSERVER)
    return following(load_fleet(target))
