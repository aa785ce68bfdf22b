"""Every point is checked before the first one runs."""

from collections.abc import Iterable

from drivers.backend import Plan, Request, check_sample_rate
from testbed.bench.assemble import (
    backend_identity,
    build_receiver,
    choose_backend,
    is_simulated,
    request_for,
)
from testbed.bench.correction import correction_for
from testbed.bench.model import Bench
from testbed.experiments.sweep.grid import Grid, Place, refusing
from testbed.link.acquire import frames_per_burst
from testbed.link.reference.fit import check_fit


def request_at(bench: Bench, via: str | None) -> Request:
    """Without the warning about ``[drive]``, which a sweep gives once."""
    return request_for(bench if via is None else bench.model_copy(update={"drive": None}))


def check_offline(grid: Grid, via: str | None) -> bool:
    """All that needs no device, the LEDs' limits among it. Says whether all is simulated."""
    all_simulated = True
    for cell in grid.cells:
        with refusing(cell.label):
            bench = grid.bench_at(cell.given)
            build_receiver(bench)
            correction_for(bench)
            check_fit(bench)
            backend, request = choose_backend(bench, via), request_at(bench, via)
            backend.check(request)
            if is_simulated(backend):
                _check_fit(bench, backend.plan(request))
            else:
                all_simulated = False
    return all_simulated


def check_devices(grid: Grid, places: Iterable[Place], via: str | None) -> None:
    """Ask the devices whether they can do each point. They stay exactly as they are."""
    plans: dict[tuple[str, Request], Plan] = {}
    for place in places:
        with refusing(place.label):
            bench = grid.bench_at(place.given)
            asked = backend_identity(bench, via), request_at(bench, via)
            if asked not in plans:
                plans[asked] = choose_backend(bench, via).preview(asked[1])
            _check_fit(bench, plans[asked])


def _check_fit(bench: Bench, plan: Plan) -> None:
    check_sample_rate(plan.sample_rate_hz, bench.frame.bandwidth_hz, "the backend")
    frames_per_burst(bench, plan)
