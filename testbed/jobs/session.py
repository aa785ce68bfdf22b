"""The one way in which a job opens a bench."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Self

from drivers.backend import Backend, Plan, Request
from drivers.interrupts import endings_raised
from testbed.bench.assemble import request_for
from testbed.bench.model import Bench
from testbed.jobs.events import BenchClosed, BenchOpening, Planned, current_job, emit
from testbed.link.preparation import backend_for, said_once
from testbed.link.workers import one_thread

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Session:
    """A bench and the backend that plays it. It may be opened more than once.

    Attributes:
        plays, records: A stream may do just one.
    """

    bench: Bench
    backend: Backend
    via: str | None = None
    plays: bool = True
    records: bool = True

    @classmethod
    def checked(cls, bench: Bench, via: str | None = None, given: Backend | None = None) -> Self:
        """Choose the backend, and refuse a bench past its limits. No device is asked."""
        session = cls(bench, backend_for(bench, via, given), via)
        session.backend.check(session.request)
        return session

    @property
    def request(self) -> Request:
        return replace(request_for(self.bench, self.via), plays=self.plays, records=self.records)

    @contextmanager
    def open(self) -> Iterator[None]:
        """However the block ends, also by SIGTERM or cancelling, the outputs are switched off."""
        job, backend = current_job(), self.backend
        job.check_cancelled()
        is_main = threading.current_thread() is threading.main_thread()
        if backend.has_hardware and backend.sets_drive and not is_main:
            _log.warning(
                "Signals reach only the main thread, and this is another. If the program is "
                "killed, the LEDs stay on until `vlc-testbed off`."
            )
        cause: BaseException | None = None
        is_off = reads_back = False
        job.on_event(BenchOpening(backend.has_hardware, self.bench))
        try:
            endings = endings_raised() if backend.has_hardware else nullcontext()
            with said_once(), one_thread(), endings, backend:
                try:
                    yield
                except BaseException as error:
                    cause = error
                    raise
                finally:  # Now, since closing forgets which instruments were never reached.
                    reads_back = bool(backend.state_when_off()[1])
            is_off = True
        except BaseException as error:
            is_off = error is cause  # Any other came from opening or from switching off.
            raise
        finally:
            is_off = is_off and not backend.state_when_off()[0]
            job.on_event(BenchClosed(is_off, is_off and reads_back))

    def plan(self, request: Request | None = None) -> Plan:
        """Plan while it is open, and tell the user which devices are about to play."""
        return announced(self.backend.plan(request or self.request))


def announced(plan: Plan) -> Plan:
    if plan.description:
        _log.info("%s", plan.description)
    emit(Planned(plan))
    return plan
