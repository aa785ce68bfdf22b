"""What every job does before anything plays."""

import logging

from drivers.backend import Backend, Plan, Request
from drivers.base.errors import InputError
from testbed.bench.assemble import build_receiver, choose_backend
from testbed.bench.correction import correction_for
from testbed.bench.model import Bench
from testbed.link.reference.fit import check_fit
from testbed.phy.estimation.contract import Estimator
from testbed.phy.receiver import Receiver

_log = logging.getLogger(__name__)


def backend_for(bench: Bench, via: str | None, given: Backend | None = None) -> Backend:
    """The caller's own object, or else the bench's choice. It is not yet open."""
    if via is not None and given is not None:
        raise InputError("Give either via or backend, not both.")
    if not isinstance(given, Backend | None):
        raise InputError(
            'backend takes a Backend object. Give a name as {"backend": NAME} to load_bench.'
        )
    backend = given or choose_backend(bench, via)
    if via is not None:
        warn_of_idle_drive(bench)
    return backend


def warn_of_idle_drive(bench: Bench) -> None:
    if bench.drive:
        _log.warning("[drive] is not applied: the --via program sets the LEDs' currents.")


def checked_receiver(bench: Bench, estimator: Estimator | None = None) -> Receiver:
    """Refuse an estimator, a calibration or a reference that cannot be used. No device is asked."""
    receiver = build_receiver(bench, estimator)
    correction_for(bench)
    check_fit(bench)
    return receiver


def announced_plan(backend: Backend, request: Request) -> Plan:
    """Plan, and tell the user which devices are about to play."""
    plan = backend.plan(request)
    if plan.description:
        _log.info("%s", plan.description)
    return plan
