"""What a fault costs: the same frames with it and without, on the bench itself or on its twin."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
from scipy.special import ndtri

from calibration.identify import unexplained_db
from calibration.record import Calibration, Curve, Link, Photodiode
from drivers.base.errors import InputError
from drivers.base.settings import Settings
from sim_backend.twin import TwinBackend
from testbed.bench.assemble import request_for
from testbed.bench.load import load_bench
from testbed.bench.model import Bench
from testbed.jobs.doctor.examination import Examination
from testbed.link.bursts import trial_run

NO_FRAME_SNR_DB = -4.0  # Where the headers give out.
NOTABLE_DB, SERIOUS_DB = 1.0, 3.0  # Two runs differ by less than the first.
NO_LINK = Link(gain=0.0, impulse=(0.0,))

_TWIN_CHIPS = 45_000  # Their SNR is good to 0.1 dB.
_TWIN_TOLERANCE = 2.0  # By this factor its error power may miss the bench's, and nothing is amiss.
_USABLE_BER = 1e-3

Method = Literal["twin", "cure", "lost-frames", "noise-limit", "shortfall", "blocked-beam"]
Mend: TypeAlias = Callable[[Calibration], Calibration]
Rerun: TypeAlias = Callable[[dict[str, Any]], float | None]
Part = TypeVar("Part", bound=Settings)


@dataclass(frozen=True, kw_only=True)
class Finding:
    """One fault, as it is reported.

    Attributes:
        cost_db: The SNR that ``run`` would gain without it.
        cost_method: Where that figure comes from.
        measured: What showed the fault, in plain words.
    """

    code: str
    cost_db: float
    cost_method: Method = "twin"
    measured: str
    advice: str


@dataclass(frozen=True, kw_only=True, eq=False)
class Fault:
    """What a detector suspects, and the bench without it.

    Attributes:
        mend: Takes it out of the twin.
        cure: The bench's keys that take it out. With them, the real bench is run again.
        least_db: It is named if it costs so much. 0 if it is plainly there.
        is_in_twin: If not, it is why the run falls short of the twin.
        misfit: Its power over the signal's, if it is of a kind that the fit follows only in part.
        lost_share: Of the frames, through this fault.
    """

    code: str
    measured: str
    advice: str
    mend: Mend = lambda calibration: calibration
    cure: dict[str, Any] = field(default_factory=dict)
    least_db: float = NOTABLE_DB
    is_in_twin: bool = True
    misfit: float = 0.0
    lost_share: float = 0.0

    def costing(self, cost_db: float, method: Method) -> Finding:
        return Finding(
            code=self.code,
            cost_db=round(max(float(cost_db), 0.0), 1),
            cost_method=method,
            measured=self.measured,
            advice=self.advice,
        )


class Twin:
    """The measured bench as a simulation. Nothing is run until an error power is asked for."""

    def __init__(self, seen: Examination, calibration: Calibration, rerun: Rerun) -> None:
        photodiodes = (_with_true_noise(seen, *each) for each in enumerate(calibration.photodiodes))
        # A probe that was quiet on purpose is nothing for the twin to warn of.
        self.calibration = changed(calibration, photodiodes=tuple(photodiodes), peak=1.0)
        self._seen, self._rerun = seen, rerun
        n_frames = min(max(_TWIN_CHIPS // seen.bench.frame.frame_chips, 2), seen.bench.frames)
        self._bench = changed(seen.bench, frames=n_frames, drive=None)  # It has the measured drive.

    def error_power(self, calibration: Calibration, keys: dict[str, Any] | None = None) -> float:
        """Of the equalised symbols, over their power."""
        bench = load_bench(self._bench, keys)
        with TwinBackend(calibration, snr_db=self._seen.set_snr_db) as backend:
            return error_power(trial_run(bench, backend, backend.plan(request_for(bench))).snr_db)

    @cached_property
    def as_measured(self) -> float:
        return self.error_power(self.calibration)

    @property
    def unexplained(self) -> float:
        """The most noise that comes only with the signal, over that signal's power."""
        levels_db = (each.unexplained_db for each in self.calibration.photodiodes)
        return max((10 ** (each / 10) for each in levels_db if each is not None), default=0)

    def priced(self, faults: Iterable[Fault | None]) -> list[Finding]:
        """Those of the faults that cost enough to be named.

        What the probe's fit left unexplained goes with the strongest fault that could have left so
        much. What the run lacks against the twin goes with the strongest that is not in the twin.
        """
        real = error_power(self._seen.run.snr_db)
        ranked = sorted(filter(None, faults), key=lambda fault: -fault.misfit)
        lacking = next((fault for fault in ranked if not fault.is_in_twin), None)
        owner = next((fault for fault in ranked if fault.misfit > self.unexplained / 4), lacking)

        def finding(fault: Fault) -> Finding:
            if fault.cure:
                with suppress(InputError):  # The longer frame may not fit into an instrument.
                    ratio = real / error_power(self._rerun(fault.cure))
                    return fault.costing(10 * math.log10(ratio), "cure")
            mended = fault.mend(self.calibration)
            if fault is owner:
                mended = each_photodiode(lambda each: changed(each, unexplained_db=None))(mended)
            cost_db = self._cost_db(fault, real, self.error_power(mended, fault.cure), lacking)
            method: Method = "noise-limit" if fault is lacking else "twin"
            return fault.costing(cost_db, "lost-frames" if fault.lost_share else method)

        return [found for each in ranked if (found := finding(each)).cost_db >= each.least_db]

    def _cost_db(self, fault: Fault, real: float, mended: float, lacking: Fault | None) -> float:
        """From three error powers: the run's, the twin's and the mended twin's."""
        if fault.lost_share:  # The best frame shows the bench between two of its mishaps.
            mended = min([mended, *map(error_power, self._seen.frame_snrs_db)])
            return lost_frames_db(real, mended, fault.lost_share)
        if fault is lacking:
            return 10 * math.log10(real / mended)
        faulty = self.as_measured
        if lacking:  # Whatever that one adds, stays.
            beyond = max(real - _TWIN_TOLERANCE * faulty, 0)
            return 10 * math.log10((faulty + beyond) / (mended + beyond))
        # As far as this fault makes up the twin's error, it is also why the twin misses the bench.
        # So it is if the miss is wide, and the fault a misfit that is strong enough to cause it.
        share = max(1 - mended / faulty, _TWIN_TOLERANCE * faulty < real < fault.misfit, 0)
        return 10 * (math.log10(faulty / mended) + share * math.log10(real / faulty))


def _with_true_noise(seen: Examination, row: int, photodiode: Photodiode) -> Photodiode:
    if seen.true_noise_shares is None:
        return photodiode
    rms, fitted = math.sqrt(seen.true_noise_shares[row]) * float(seen.signal_rms[row]), seen.fitted
    density = (rms / math.sqrt(seen.bench.frame.bandwidth_hz),) * len(photodiode.noise.per_rthz)
    return changed(
        photodiode,
        noise=changed(photodiode.noise, per_rthz=density),
        unexplained_db=unexplained_db(fitted.playing_noise_rms[row], rms, fitted.signal_rms[row]),
    )


def lost_frames_db(error: float, sound_error: float, lost_share: float) -> float:
    """The sound SNR, less that at which a link that loses no frame carries as much as this one.

    An erasure channel has the capacity ``(1 - lost_share) log2(1 + SNR)``.

    >>> round(lost_frames_db(1e-4, 1e-4, 0.5))
    20
    """
    snr = max((1 + 1 / error) ** (1 - lost_share) - 1, 1 / error_power(None))
    return -10 * math.log10(snr * sound_error)


def shortfall(bench: Bench, fault: Fault, snr_db: float | None) -> Finding:
    """Priced by how far an SNR lies under that at which one bit in 1000 is wrong."""
    points = bench.frame.constellation
    needed = points.axis_share * (2 * ndtri(_USABLE_BER) / points.spacing) ** 2
    return fault.costing(10 * math.log10(needed * error_power(snr_db)), "shortfall")


def error_power(snr_db: float | None) -> float:
    return float(10 ** (-(NO_FRAME_SNR_DB if snr_db is None else snr_db) / 10))


def amplitude_db(ratio: float) -> float:
    return float(20 * np.log10(np.clip(ratio, 1e-10, 1e10)))


def changed(part: Part, **values: Any) -> Part:
    return part.model_copy(update=values)


def each_photodiode(change: Callable[[Photodiode], Photodiode]) -> Mend:
    return lambda whole: changed(whole, photodiodes=tuple(map(change, whole.photodiodes)))


def each_link(change: Callable[[int, Link], Link]) -> Mend:
    """``change`` is given the LED's index too."""
    return each_photodiode(
        lambda each: changed(each, links=tuple(change(*link) for link in enumerate(each.links)))
    )


def scaled(link: Link, factor: float) -> Link:
    return changed(link, impulse=tuple(factor * tap for tap in link.impulse))


def straightened(whole: Calibration, slopes: Sequence[float]) -> Calibration:
    """With a straight line of this slope in place of each LED's curve."""
    leds = tuple(changed(led, curve=Curve()) for led in whole.leds)
    return each_link(lambda led, link: scaled(link, slopes[led]))(changed(whole, leds=leds))
