"""The sounder's full form: one probe through an open backend, and the calibration that it gives.

It cannot measure the path's own delay, since nothing ties the recording's start to the waveform's;
a tone of under four cycles; or the clock to 1 ppm from a small memory. The model has no third
high-pass, no echoes beyond 384 samples, and no curve that depends on frequency or heat: what it
misses shows as ``unexplained_db``.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import zip_longest

import numpy as np
from scipy import fft

from calibration.dsp.levels import at_rails, find_rails, smallest_step, stated_rails
from calibration.identify import ProbeEvidence, distinct_dropouts, identify
from calibration.probe import Probe, ProbeAlignment, find_probe, full_sections, make_probe
from calibration.record import MAX_CHANNELS, Calibration, dead_parts
from drivers.backend import Backend, Plan, Request, check_sample_rate
from drivers.base.arrays import Real
from drivers.base.errors import InputError, LinkError
from drivers.base.units import format_quantity
from drivers.signals import Capture, Waveform

DURATION_S = 6.0

_MOST_SAMPLES, _FEWEST_SAMPLES = 300_000, 4096  # Seconds to fit; and 128 taps of 32 samples each.
_MOST_RECORDED = 1 << 27  # For all photodiodes together.
_WIDENING = 2.5  # Of the frame's band, so that the twin can run faster frames too.
_GENTLE_OVERLOAD, _OVERLOAD = 0.005, 0.1  # Shares at the rails: in the wide section, and at level.
_LEAST_FOUND = 0.25  # Of each section that the fits cannot do without.
_NO_CLOCK = 0.06  # A share of the rate, short of the 8% between 44.1 and 48 kHz.
_NO_CALIBRATION = "There is no calibration."


class DeadPathError(LinkError):
    """The probe did not come through, or too little of it did."""


class OverloadError(LinkError):
    """The recorder clips the bench's own level."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Measurement:
    """The outcome of one probe.

    Attributes:
        calibration: ``None`` if the probe was not found, or overloaded the recorder.
        fault: Why it is no calibration to keep.
    """

    plan: Plan
    evidence: ProbeEvidence
    calibration: Calibration | None = None
    fault: DeadPathError | OverloadError | None = None

    def checked(self) -> Calibration:
        if self.fault:
            raise self.fault
        assert self.calibration is not None
        return self.calibration


def measure(
    backend: Backend,
    request: Request,
    *,
    level: float,
    peak: float = 1.0,
    lead_in_s: float = 0.0,
    seed: int = 0,
    duration_s: float = DURATION_S,
) -> Measurement:
    """Play one probe and fit the path. A dead or overloaded one is reported, not raised.

    Args:
        level: The RMS drive of the bench's own signal.
        peak: Scales the whole probe, for a quieter look at an overloaded path.
        lead_in_s: How long the path may take to wake.
    """
    check_size(request)
    plan, top_hz = _widest_plan(backend, request)
    plan, n_samples = fitting_plan(backend, plan, duration_s, _MOST_SAMPLES)
    lengths = full_sections(n_samples, lead_in_s * plan.sample_rate_hz)
    probe = make_probe(request, plan.sample_rate_hz, lengths, level=level, peak=peak, top_hz=top_hz)
    capture = backend.exchange(plan, probe.waveform, seed=seed)
    recorded, alignment = _locate(probe, capture, plan)
    evidence, gentle_share = _evidence(probe, capture, recorded, alignment)
    fault = _overload(evidence, gentle_share) or _absence(evidence, alignment)
    if fault or alignment is None:
        return Measurement(plan=plan, evidence=evidence, fault=fault)
    calibration, evidence = identify(evidence, recorded, alignment)
    calibration = _with_origin(calibration, plan, capture)
    if capture.unit == "V" and capture.rails is not None:
        calibration = _with_ranging(calibration, backend, plan, probe, capture, seed + 1)
    return Measurement(
        plan=plan, evidence=evidence, calibration=calibration, fault=_dead_part(calibration)
    )


def check_size(request: Request) -> None:
    if max(request.n_leds, request.n_photodiodes) > MAX_CHANNELS:
        raise InputError(
            f"A calibration holds up to {MAX_CHANNELS} LEDs and photodiodes. "
            "Lower frame.n_leds and frame.n_photodiodes."
        )


def fitting_plan(backend: Backend, plan: Plan, duration_s: float, most: int) -> tuple[Plan, int]:
    """A plan and the length of a probe that its recordings will hold whole."""
    rate_hz = plan.sample_rate_hz
    n_samples = min(max(round(duration_s * rate_hz), _FEWEST_SAMPLES), most, plan.max_samples)
    while n_samples >= _FEWEST_SAMPLES:
        while fft.next_fast_len(n_samples, real=True) != n_samples:
            n_samples -= 1
        if not plan.loops:
            return plan, n_samples
        with suppress(InputError):
            whole = backend.plan(replace(plan.request, min_duration_s=n_samples / rate_hz))
            if whole.sample_rate_hz == rate_hz and whole.max_samples >= n_samples:
                return whole, n_samples
        n_samples = n_samples * 7 // 8
    raise InputError(
        f"A probe needs {_FEWEST_SAMPLES} samples, and the backend cannot play and record so many "
        f"at {format_quantity(rate_hz, 'Sa/s')}. Raise lab.max_points, or use fewer channels."
    )


def _locate(probe: Probe, capture: Capture, plan: Plan) -> tuple[Real, ProbeAlignment | None]:
    """The photodiodes' samples, and where the probe lies in them."""
    request = plan.request
    if capture.shape[1] * request.n_photodiodes > _MOST_RECORDED:
        raise InputError(
            f"The recording has {capture.shape[1]} samples a channel, too many to calibrate from. "
            "Record for less long, or at a lower rate."
        )
    check_sample_rate(capture.sample_rate_hz, probe.band * probe.sample_rate_hz, "the recording")
    recorded = capture.read(0, capture.shape[1])[: request.n_photodiodes].astype(np.float64)
    ratio = capture.sample_rate_hz / probe.sample_rate_hz
    if recorded.shape[1] < ratio * probe.n_samples / 8:
        return recorded, None
    return recorded, find_probe(probe, recorded, ratio, loops=plan.loops)


def _widest_plan(backend: Backend, request: Request) -> tuple[Plan, float]:
    """A plan, and how high it may be trusted.

    Where the rate follows the request, so may a filter, and more than the frame's band is asked
    for. Looping instruments keep the rates of a run, on which their droop and their noise depend.
    """
    backend.check(request)
    plan = backend.plan(request)
    check_sample_rate(plan.sample_rate_hz, request.bandwidth_hz, "the backend")
    for widening in () if plan.loops else (_WIDENING, 1.5):
        wider = replace(request, bandwidth_hz=widening * request.bandwidth_hz)
        with suppress(InputError):
            backend.check(wider)
            other = backend.plan(wider)
            follows = other.sample_rate_hz != plan.sample_rate_hz
            return other, wider.bandwidth_hz if follows else np.inf
    return plan, np.inf


def _evidence(
    probe: Probe, capture: Capture, recorded: Real, alignment: ProbeAlignment | None
) -> tuple[ProbeEvidence, Real]:
    """What needs no fit, and each photodiode's share at the rails where the probe is gentle."""

    def section(name: str) -> Real:
        if alignment is None:
            return recorded
        first, last = np.maximum(alignment.positions[probe.sections[name]][[0, -1]], 0).astype(int)
        return recorded[:, first:last]

    def shares(name: str) -> Real:
        pairs = zip(section(name), rails, strict=True)
        return np.array([at_rails(*pair).sum() / max(len(pair[0]), 1) for pair in pairs])

    stated = stated_rails(capture)[: len(recorded)]
    step = np.array(list(map(smallest_step, recorded)))
    rails, dropouts = tuple(stated), list[float]()
    if alignment is not None:
        rails = tuple(map(find_rails, stated, recorded, section("wide")))
        reported = np.searchsorted(np.maximum.accumulate(alignment.positions), capture.dropouts)
        playing = reported[(reported > probe.playing.start) & (reported < probe.playing.stop)]
        dropouts = [place / probe.sample_rate_hz for place in (*alignment.dropouts, *playing)]
    evidence = ProbeEvidence(
        probe=probe,
        capture=capture,
        found=alignment is not None,
        rms=recorded.std(axis=1) if recorded.size else np.zeros(len(recorded)),
        rails=rails,
        rail_share=shares("level"),
        step=step,
        dropouts_s=distinct_dropouts(dropouts, probe),
    )
    return evidence, shares("wide")


def _overload(evidence: ProbeEvidence, gentle_share: Real) -> OverloadError | None:
    is_over = (gentle_share > _GENTLE_OVERLOAD) | (evidence.rail_share > _OVERLOAD)
    if not is_over.any():
        return None
    index = int(np.argmax(is_over))
    return OverloadError(
        f"Photodiode {index + 1} is overloaded: {evidence.rail_share[index]:.1%} of its samples "
        f"are at the recorder's limits. {_NO_CALIBRATION} Lower the input's gain or the volume, "
        "or move the photodiode back."
    )


def _absence(evidence: ProbeEvidence, alignment: ProbeAlignment | None) -> DeadPathError | None:
    if alignment is None:
        level = f"holds {evidence.rms.max():.2g} {evidence.capture.unit} RMS of something else"
        return DeadPathError(
            f"No signal: the probe is not in the recording, which "
            f"{level if evidence.rms.any() else 'is silent'}. {_NO_CALIBRATION} Check that the LED "
            "is lit and faces the photodiode, the cables, and the volume and the input in use."
        )
    offset = alignment.ratio * evidence.probe.sample_rate_hz / evidence.capture.sample_rate_hz - 1
    if abs(offset) > _NO_CLOCK:
        return DeadPathError(
            f"The probe came back {abs(offset):.0%} too {'long' if offset > 0 else 'short'}, which "
            f"no clock explains. {_NO_CALIBRATION} Check the recording's sample rate, and close "
            "other programs if samples are being lost."
        )
    sections = evidence.probe.sections
    if min(alignment.valid[sections[name]].mean() for name in ("wide", "level")) < _LEAST_FOUND:
        return DeadPathError(
            f"Only {alignment.valid[evidence.probe.playing].mean():.0%} of the probe came through "
            f"in order, with {len(evidence.dropouts_s)} dropout(s). {_NO_CALIBRATION} Bring more "
            "light to the photodiode, close other programs, or raise waveform.lead_in_s."
        )
    return None


def _dead_part(calibration: Calibration) -> DeadPathError | None:
    if not (parts := dead_parts(calibration)):
        return None
    found, key = next(iter(parts.items()))
    return DeadPathError(f"{found} {_NO_CALIBRATION} Check its cable and its aim, or lower {key}.")


def _with_ranging(
    calibration: Calibration, backend: Backend, plan: Plan, probe: Probe, loud: Capture, seed: int
) -> Calibration:
    """A short, faint signal shows whether the recorder moves its rails to fit."""
    faint = probe.samples[:, probe.sections["level"]][:, : 2 * _FEWEST_SAMPLES] / 8
    waveform = Waveform(samples=faint.astype(np.float32), sample_rate_hz=probe.sample_rate_hz)
    moved = backend.exchange(plan, waveform, seed=seed).rails != loud.rails
    return calibration.model_copy(
        update={"auto_range": moved, "signal_s": calibration.signal_s + waveform.duration_s}
    )


def _with_origin(calibration: Calibration, plan: Plan, capture: Capture) -> Calibration:
    leds, drive = calibration.leds, plan.request.drive
    if drive:
        leds = tuple(
            led.model_copy(update={"bias_a": bias_a, "swing_a": swing_a or None, "swing_vpp": vpp})
            for led, bias_a, swing_a, vpp in zip_longest(
                leds, drive.bias_a, drive.swing_a, drive.swing_vpp
            )
        )
    return calibration.model_copy(
        update={
            "measured_at": datetime.now(UTC).isoformat(timespec="seconds"),
            "description": plan.description,
            "instruments": {
                role: name
                for role, name in capture.readback.items()
                if isinstance(name, str) and name and name in plan.description
            },
            "latency_s": None if plan.loops else calibration.latency_s,
            "leds": leds,
        }
    )
