"""``panel``: the other front, in the browser."""

import logging
import threading
import time
import webbrowser
from typing import Annotated

import typer

from testbed.cli import options
from testbed.cli.console import ON_A_BENCH, Call, command
from testbed.cli.options import option

_log = logging.getLogger(__name__)


@command(*ON_A_BENCH)
def panel(
    call: Call,
    bench: options.BenchName = "sim",
    port: Annotated[int, option("--port", "N", "On 127.0.0.1. Default: a free one.")] = 0,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the URL.")] = False,
) -> None:
    """Serve the front panel, with a live view of the link, until Ctrl-C."""
    from drivers.base.plugins import import_extra

    import_extra("tornado", "panel")
    from testbed.panel.confinement import Confinement
    from testbed.panel.draft import Draft
    from testbed.panel.server import serving

    confinement = Confinement.around(bench, options.overrides(call.assignments))
    pairs = (text.split("=", 1) for text in call.assignments or ())
    edits = {key.strip(): value.strip() for key, value in pairs}
    edits |= {} if call.seed is None else {"seed": str(call.seed)}
    with serving(Draft(confinement, bench, edits, call.via), port) as url:
        call.show({"url": url}, url)
        _log.info("Serving until Ctrl-C. Whoever has this URL can drive the LEDs.")
        if not no_browser:  # Some browsers do not return until they are closed.
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
        while True:
            time.sleep(0.2)
