"""What every job does before anything plays."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from drivers.backend import Backend, Drive
from drivers.base.errors import InputError
from drivers.base.units import format_quantity
from drivers.safety.led import LedSettings
from testbed.bench.assemble import build_receiver, choose_backend, request_for
from testbed.bench.correction import correction_for
from testbed.bench.model import Bench
from testbed.link.reference.pooling import check_fit
from testbed.phy.receiver.pipeline import Receiver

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
    else:
        warn_of_doubtful_limits([bench])
    return backend


def peak_drives_a(drive: Drive | None) -> tuple[float, ...]:
    """Each LED's bias plus swing."""
    return tuple(map(sum, zip(drive.bias_a, drive.swing_a, strict=True))) if drive else ()


def warn_of_doubtful_limits(benches: Iterable[Bench]) -> None:
    for doubt in doubtful_limits(benches):
        _log.warning("%s", doubt)


def doubtful_limits(benches: Iterable[Bench]) -> list[str]:
    """Once for all of a job's benches, going by the highest drive that each LED gets."""
    highest_a: dict[tuple[int, LedSettings], float] = {}
    for bench in benches:
        for number, peak_a in enumerate(peak_drives_a(request_for(bench).drive), 1):
            if led := bench.lab.led.get(str(number)):
                highest_a[number, led] = max(peak_a, highest_a.get((number, led), 0))
    doubts = (
        doubt
        for (number, led), peak_a in highest_a.items()
        for doubt in led.doubts(f"lab.led.{number}", peak_a)
    )
    return list(dict.fromkeys(doubts))


@contextmanager
def said_once(*loggers: str) -> Iterator[None]:
    """A job may check and plan one bench many times. Each doubt about its LEDs is logged once.

    Messages are the same if their words are, or the ``topic`` that they give as an ``extra``.

    Args:
        loggers: The names of others that are not to repeat themselves.
    """
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        topic = getattr(record, "topic", None) or record.getMessage()
        is_known = topic in said
        said.add(topic)
        return not is_known

    with ExitStack() as stack:
        for logger in map(logging.getLogger, (__name__, LedSettings.__module__, *loggers)):
            logger.addFilter(is_new)
            stack.callback(logger.removeFilter, is_new)
        yield


def say_highest_currents(search: str, peaks_a: Sequence[float]) -> None:
    """What a search tells the user before it plays."""
    if peaks_a:
        each = (f"{format_quantity(amps, 'A')} on LED {n}" for n, amps in enumerate(peaks_a, 1))
        _log.info("%s goes up to %s, as bias plus peak modulation.", search, ", ".join(each))


def warn_of_idle_drive(bench: Bench) -> None:
    if bench.drive:
        _log.warning("[drive] is not applied: the --via program sets the LEDs' currents.")


def checked_receiver(bench: Bench) -> Receiver:
    """Refuse an estimator, a calibration or a reference that cannot be used. No device is asked."""
    receiver = build_receiver(bench)
    correction_for(bench)
    check_fit(bench)
    return receiver
