"""The devices during a sweep. They stay open from point to point, unless one fails."""

import logging
import re
import time
from contextlib import ExitStack
from functools import cache, partial
from typing import Any, Self

from drivers.backend import Backend, Plan, Request
from drivers.base.errors import (
    BackendError,
    InstrumentError,
    VlcError,
    led_may_be_on,
    note_led_may_be_on,
)
from drivers.base.progress import OnProgress
from drivers.safety.outputs import STILL_ON
from testbed.bench.assemble import backend_identity, choose_backend
from testbed.bench.model import Bench, SweepSettings, plays_own_waveform
from testbed.jobs.events import Planned, current_job, emit
from testbed.jobs.experiments import Experiment, experiment_for
from testbed.jobs.points import Attempt, Redecoding, Simulation, cause_of
from testbed.jobs.progress import PointProgress, duration_text
from testbed.jobs.session import Session, announced
from testbed.jobs.sweep.auxiliaries import Auxiliaries
from testbed.store.schema import Measured, StoreError

_log = logging.getLogger(__name__)

_SAMPLE_RATE = re.compile(r"\S+ \w?Sa/s")


def decodes_later(bench: Bench, sweep: SweepSettings) -> bool:
    """Whether a point's frames can be decoded from its folder, once all of them are captured."""
    return bench.store.captures and sweep.stop_errors is None and not plays_own_waveform(bench)


class Rig:
    """The backend, the axes and the meters, taken from point to point.

    Attributes:
        failure: What must end the sweep, once the points that were captured are stored.
    """

    def __init__(
        self,
        sweep: SweepSettings,
        via: str | None,
        auxiliaries: Auxiliaries,
        progress: PointProgress,
    ) -> None:
        self._sweep, self._via, self._progress = sweep, via, progress
        self._auxiliaries = auxiliaries
        self._stack = ExitStack()
        self._open: tuple[str, Backend] | None = None
        self._latest: Backend | None = None
        self._is_cold = True
        self._devices = ""
        self._n_discarded = 0
        self.failure: VlcError | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._open, self._is_cold = None, True
        self._stack.__exit__(*error)

    def _close(self) -> None:
        self.__exit__(None, None, None)

    def switch_off(self, bench: Bench) -> str:
        """Before hands and eyes come near. Returns what is known of the LEDs."""
        backend = self._latest or self._backend_for(bench)
        self._close()
        warning, note = backend.state_when_off()
        return warning or note or "Nothing is playing. A bias from the LED's own driver stays on."

    def simulate(self, attempt: Attempt, *, is_last: bool) -> Simulation | Measured:
        """Set the axes and read the meters. Returns the rest of the work, or the failed point."""
        try:
            self._auxiliaries.move_to(attempt.point.settings)
            self._conclude(attempt, is_last)
        except InstrumentError as error:
            return self._failed(attempt, error, is_planned=False)
        return Simulation(
            bench=attempt.point.bench,
            folder=attempt.folder.absolute(),
            repeat=attempt.point.repeat,
            stop_errors=self._sweep.stop_errors,
        )

    def capture(
        self, attempt: Attempt, progress: OnProgress, *, is_last: bool
    ) -> Redecoding | Measured:
        """Do all that needs the devices. Returns the decoding that is left, or the whole point.

        Args:
            progress: Of the captures, if their decoding is left.
            is_last: Switch off after its captures.
        """
        bench, is_planned = attempt.point.bench, False
        attempt.on_captured = cache(partial(self._conclude, attempt, is_last))  # Once.
        try:
            self._auxiliaries.move_to(attempt.point.settings)
            experiment = experiment_for(bench, self._via)
            backend = self._backend_for(experiment.bench)
            plan = self._plan(backend, experiment.request)
            is_planned = True
            self._let_settle(backend, plan, experiment)
            if decodes_later(bench, self._sweep):
                return attempt.record(backend, plan, progress)
            measured = experiment.measure(
                attempt, backend, plan, self._sweep.stop_errors, self._progress.within_point
            )
            attempt.on_captured()  # A point that has its errors ends before its last burst.
        except StoreError:
            raise
        except Exception as error:  # noqa: BLE001
            return self._failed(attempt, error, is_planned, is_last)
        return measured

    def _conclude(self, attempt: Attempt, is_last: bool) -> None:
        """The meters are read while the LEDs still stand at the point's bias."""
        attempt.readings = self._auxiliaries.read()
        if is_last:
            self._release()

    def _release(self) -> None:
        try:
            self._close()
        except VlcError as not_off:
            self.failure = not_off

    def _failed(
        self, attempt: Attempt, error: Exception, is_planned: bool, is_last: bool = False
    ) -> Measured:
        measured = attempt.failed(cause_of(error))
        self.failure = self._recover(error, is_planned) or self.failure
        if is_last:
            self._release()
        return measured

    def _recover(self, error: Exception, is_planned: bool) -> VlcError | None:
        """After a device's failure all goes off, and the next point connects anew."""
        # A plug-in has no public class for it, and can only open its message with these words.
        may_be_on = led_may_be_on(error) or str(error).startswith(STILL_ON)
        is_fatal = not is_planned or isinstance(error, InstrumentError) or may_be_on
        if not is_fatal and isinstance(error, VlcError) and not isinstance(error, BackendError):
            return None
        failure = error if isinstance(error, BackendError) else BackendError(cause_of(error))
        if may_be_on:
            note_led_may_be_on(failure)
        try:
            self.__exit__(type(failure), failure, None)
        except VlcError as not_off:
            return not_off
        return failure if is_fatal else None

    def _backend_for(self, bench: Bench) -> Backend:
        identity = backend_identity(bench, self._via)
        if self._open is None or self._open[0] != identity:
            self._close()
            session = Session(bench, choose_backend(bench, self._via), self._via)
            self._stack.enter_context(session.open())
            self._open, self._latest = (identity, session.backend), session.backend
        return self._open[1]

    def _plan(self, backend: Backend, request: Request) -> Plan:
        """The devices are named when they change. Their rates are stored with each point."""
        plan = backend.plan(request)
        if (devices := _SAMPLE_RATE.sub("", plan.description)) != self._devices:
            self._devices = devices
            return announced(plan)
        emit(Planned(plan))
        return plan

    def _let_settle(self, backend: Backend, plan: Plan, experiment: Experiment) -> None:
        if self._is_cold and self._sweep.warm_up_s:
            _log.info("Warming up for %s.", duration_text(self._sweep.warm_up_s))
            with self._progress.paused():
                self._shine(backend, plan, experiment, self._sweep.warm_up_s)
        self._is_cold = False
        if self._sweep.settle_s:
            self._shine(backend, plan, experiment, self._sweep.settle_s)

    def _shine(
        self, backend: Backend, plan: Plan, experiment: Experiment, duration_s: float
    ) -> None:
        """A discarded exchange brings the bias up, through every check that a measurement has.

        A backend that sets the bias then holds it. Any other is kept playing.
        """
        waveform = experiment.warm_up_signal(backend, plan)

        def play() -> None:
            self._n_discarded += 1
            backend.exchange(plan, waveform, seed=self._n_discarded)

        play()
        end_s = time.monotonic() + duration_s
        while (left_s := end_s - time.monotonic()) > 0:
            current_job().check_cancelled()
            if backend.sets_drive and backend.holds_bias:
                time.sleep(min(left_s, 0.2))
            else:
                play()
