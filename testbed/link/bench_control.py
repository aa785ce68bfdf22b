"""What can be done with a bench without running a link: look ahead, and switch off."""

import logging
from dataclasses import dataclass

from drivers.base.errors import BackendError, StillOnError
from drivers.safety.hold import Takeover, one_hold
from drivers.safety.outputs import STILL_ON
from testbed.bench.assemble import real_backend, request_for
from testbed.bench.differences import correction_warnings
from testbed.bench.load import BenchSource, load_wiring
from testbed.bench.model import Bench
from testbed.link.acquire import burst_numbers
from testbed.link.preparation import backend_for

_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class DryRun:
    """What a run would do.

    Attributes:
        leds: Each LED's settings and worst case, if the backend sets them.
    """

    devices: list[str]
    sample_rate_hz: float
    frames: int
    captures: int
    net_bit_rate: float
    leds: list[dict[str, str | float]]


def dry_run(bench: Bench, via: str | None = None) -> DryRun:
    """Check and plan a run. The instruments are only asked, and stay as they are."""
    backend, request = backend_for(bench, via), request_for(bench, via)
    plan = backend.preview(request)
    for warning in correction_warnings(bench, plan):
        _log.warning("%s", warning)
    return DryRun(
        devices=plan.description.splitlines(),
        sample_rate_hz=plan.sample_rate_hz,
        frames=bench.frames,
        captures=sum(1 for _ in burst_numbers(bench, plan)),
        net_bit_rate=bench.frame.net_bit_rate,
        leds=backend.operating_points(request),
    )


def off(bench: BenchSource) -> bool:
    """Stop any command that holds a bench's outputs, switch them off, and read them back.

    Only the sections that name the instruments are read, so a mistake elsewhere does not stop it.

    Returns:
        False if an LED may still be on, because its bias is set by hand or an address is missing.

    Raises:
        BackendError: If an output did not read back as off, or its holder could not be stopped.
    """
    backend = real_backend(load_wiring(bench))
    if backend is None:
        return True
    takeover, failures = Takeover(), []
    try:
        with one_hold(takeover), backend:
            is_dark = not backend.state_when_off()[0]
    except BackendError as error:
        if not takeover.doubts:
            raise
        failures.append(str(error))
    if takeover.doubts:
        opening = f"{STILL_ON}, or come on again."
        raise StillOnError("\n".join([opening, *dict.fromkeys(takeover.doubts), *failures]))
    return is_dark
