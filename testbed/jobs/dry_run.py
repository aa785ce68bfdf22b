"""What a run would do, found without changing anything on the bench."""

from dataclasses import dataclass

from testbed.bench.assemble import request_for
from testbed.bench.differences import correction_warnings
from testbed.bench.model import Bench
from testbed.jobs.events import warn
from testbed.link.acquire import burst_numbers
from testbed.link.preparation import backend_for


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
    warn(correction_warnings(bench, plan))
    return DryRun(
        devices=plan.description.splitlines(),
        sample_rate_hz=plan.sample_rate_hz,
        frames=bench.frames,
        captures=sum(1 for _ in burst_numbers(bench, plan)),
        net_bit_rate=bench.frame.net_bit_rate,
        leds=backend.operating_points(request),
    )
