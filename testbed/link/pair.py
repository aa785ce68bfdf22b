"""What was sent and what came back, sample for sample, with all that speaks against trusting it."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from calibration.dsp.alignment import TOLERANCE, Alignment
from calibration.dsp.clock_track import MAX_CLOCK_OFFSET
from calibration.dsp.levels import measure_levels
from calibration.dsp.transfer import TransferFit
from drivers.backend import swings_vpp_in
from drivers.base.arrays import Real
from drivers.base.errors import LinkError
from drivers.lab.skew import skew_warnings, skews_in
from drivers.signals import Capture
from testbed.link.diagnosis import flat_warning, overload_warning, percent

SCORES = "scores"  # In a swept point's result: what the user's scorer gave.

_FEWEST_CLIPPED = 3  # Samples.
_DIGITAL_SNDR = 1e5  # A path as clean as this clips nothing: its flat tops are the signal's own.
_MOST_PLACES = 5
_LONGEST_FILTER = 1 << 16  # Samples. An AC coupling's tail is long, and is no noise.


@dataclass(frozen=True, kw_only=True, eq=False)
class AlignedPair:
    """A waveform and its capture, on the waveform's clock.

    Attributes:
        sent: ``(led, sample)`` within ±1.
        received: ``(photodiode, sample)`` in ``unit``, with its own gain, polarity and offset.
        sample_rate_hz: Of both.
        played_rate_hz: The generator's. If it differs, the waveform was resampled.
        clock_ppm: By how much the recorder's clock was faster.
        timed_by: "waveform" or "markers": whose cross-correlation peaks at lag 0.
        timing_error_samples: How far the alignment may be off at either end.
        sndr_db: The power that a linear filter of ``sent`` explains, over all the rest.
        inverted: For each photodiode.
        dropouts: In how many places samples were lost or added.
        joined_at: From this sample on, ``received`` comes from the loop's turn before.
        backoff_db: By how much the resampled waveform was turned down, to stay within ±1.
        swing_vpp: Each LED's full scale at its generator, if the bench has volts.
        generator_skew_s: By which each further generator was later than the first. ``None``
            for one that could not be measured.
        raw: The capture as the recorder gave it, if it was kept.
    """

    sent: Real = field(repr=False)
    received: Real = field(repr=False)
    sample_rate_hz: float
    played_rate_hz: float
    unit: str
    clock_ppm: float
    timed_by: str
    timing_error_samples: float | None
    sndr_db: float | None
    inverted: tuple[bool, ...]
    dropouts: int
    joined_at: int | None
    overloaded_share: float
    backoff_db: float = 0.0
    swing_vpp: tuple[float, ...] = ()
    generator_skew_s: tuple[float | None, ...] = ()
    warnings: tuple[str, ...] = ()
    raw: Capture | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The keys of ``play --json``: all but the arrays."""
        values = {each.name: getattr(self, each.name) for each in fields(self) if each.repr}
        counts = {"channel_count": len(self.received), "sample_count": self.sent.shape[1]}
        return counts | {k: list(v) if isinstance(v, tuple) else v for k, v in values.items()}


NO_PAIR = dict.fromkeys(
    [
        "channel_count",
        "sample_count",
        *(each.name for each in fields(AlignedPair) if each.repr),
        SCORES,
    ]
)


def pair_of(
    sent: Real,
    capture: Capture,
    found: Alignment | None,
    *,
    sample_rate_hz: float,
    played_rate_hz: float,
) -> AlignedPair:
    """Raises ``LinkError`` if nothing was found. ``capture`` holds only the channels in use."""
    levels = measure_levels(capture)
    worst = int(np.argmax(levels.overloaded_share))
    share = float(levels.overloaded_share[worst])
    if found and capture.unit == "FS" and found.sndr > _DIGITAL_SNDR:
        share = 0.0
    warnings = [flat_warning([int(n)]) for n in np.flatnonzero(levels.lowest == levels.highest)]
    if share * capture.shape[1] >= _FEWEST_CLIPPED:
        warnings.append(overload_warning(worst, share))
    if found is None:
        advice = "Check the light path and the rates, or raise the modulation amplitude."
        raise LinkError(
            " ".join(["The waveform was not found in the recording.", *warnings, advice])
        )
    n_dropouts = len(found.steps) or len(capture.dropouts)
    if n_dropouts > len(found.steps):
        warnings.append(f"The device reported {n_dropouts} dropout(s). Close other programs.")
    fit = TransferFit.of(sent, found.samples, _LONGEST_FILTER)
    sndr = float(fit.sndr().mean()) if fit else 0.0
    return AlignedPair(
        sent=sent,
        received=found.samples,
        sample_rate_hz=sample_rate_hz,
        played_rate_hz=played_rate_hz,
        unit=capture.unit,
        clock_ppm=1e6 * float(found.clock_offset),
        timed_by="markers" if found.by_markers else "waveform",
        timing_error_samples=float(found.error) if 0 < found.error < math.inf else None,
        sndr_db=10 * math.log10(sndr) if sndr > 0 else None,
        inverted=found.is_inverted,
        dropouts=n_dropouts,
        joined_at=found.joined_at,
        overloaded_share=share,
        swing_vpp=swings_vpp_in(capture.readback),
        generator_skew_s=skews_in(capture.readback),
        warnings=(*warnings, *_timing_warnings(found), *skew_warnings(capture.readback)),
        raw=capture,
    )


def _timing_warnings(found: Alignment) -> list[str]:
    places = ", ".join(
        f"about {abs(size):.0f} {'added' if size > 0 else 'lost'} "
        + ("somewhere" if place is None else f"near sample {place:,}")
        for place, size in found.steps[:_MOST_PLACES]
    )
    ppm = 1e6 * found.clock_offset
    error = f"{found.error:,.2f} samples" if found.error < math.inf else "an unknown amount"
    is_inexact = found.error > TOLERANCE and not found.is_ambiguous
    warnings = {
        "The alignment is ambiguous: the waveform fits the recording as well at another delay, and "
        "no marker tells them apart. Leave room for the markers.": found.is_ambiguous,
        f"Samples were lost or added in {len(found.steps)} place(s): {places}. Close other "
        "programs, and measure again.": found.steps,
        f"The clocks' offset changed meanwhile, by up to {found.wander:.2g} samples in all. That "
        "was followed.": found.wander > TOLERANCE,
        f"The alignment is doubtful: it may be off by {error}. The signal is weak, or the timing "
        "changed in a way that could not be followed.": is_inexact,
        f"The clocks seem to differ by {ppm:+.0f} ppm, which no crystal does. Samples were lost, "
        "or a rate is not what it claims to be.": abs(found.clock_offset) > MAX_CLOCK_OFFSET / 2,
        f"The recording lacks {found.n_missing:,} of the waveform's samples, which hold its mean "
        "instead. Record longer, or set waveform.lead_in_s and waveform.tail_s.": found.n_missing,
        f"In {percent(found.faded_share)} of the waveform, the signal fades by 6 dB or more. "
        "The beam was blocked, or samples were lost.": found.faded_share,
    }
    return [text for text, applies in warnings.items() if applies]
