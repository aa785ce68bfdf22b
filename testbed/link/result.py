"""The outcome of a run or of decoding a recording: its figures, and what its plots need."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calibration.dsp.levels import Levels
from drivers.base.arrays import TINY, Complex, Real
from drivers.base.errors import InputError, LinkError
from drivers.base.units import significant
from testbed.bench.model import Bench
from testbed.link.acquire import sent_frames
from testbed.link.kept_frames import KeptFrames

_ALL = slice(None)
_MOST_POINTS = 256  # Of a stored curve.
_CONDITION_FREQUENCIES = 32
_WORST_CONDITION = 1e10


@dataclass(frozen=True, kw_only=True)
class Result:
    """The figures that ``--json`` prints. One that could not be measured is ``None``.

    Its arrays are a ``StoredPoint``'s: the first axis counts the frames found, in the order of
    ``frames()``. It keeps the first 32 MiB of them, and raises if it is asked for more.

    Attributes:
        frames_sent: For a recording, what its headers announce.
        frames_found: Distinct frames received. One cut by a dropout counts as lost instead.
        frames_tracked: Those whose symbols the path tracker gave, and not the estimator.
        frames_failed: Found, but with a wrong CRC. ``None`` where frames have none.
        bits: The payload of the frames found. The errors and the SNRs are of those frames too.
        ber: After decoding, as are ``bits`` and ``bit_errors``.
        ber_bound: With no error, the BER's 95% upper bound: 3 / ``bits``, or more with a code.
        raw_ber: Before decoding, as are ``ser`` and ``ber_per_led``.
        snr_db: The sent symbols' power over the equalised symbols' error. In OFDM it is
            1 / mean(e / (1 + e)) - 1 over the subcarriers' error variances e, and with loading the
            SNR that gives ``frame.modulation`` the same margin.
        evm_percent: The RMS of the symbols' errors, over the RMS of the symbols sent.
        ngmi: 1 - mean(log2(1 + exp(-L))), for log-likelihood ratios L towards the bits sent.
        input_snr_db: At the photodiodes, before equalisation. Distortion counts as noise.
        nmse_db: Of the first estimate's channel matrix, against reference frames.
        nmse_floor_db: The reference's own error, from noise and drift.
        emulated: The waveform passed the channel emulator.
        clock_ppm: How much faster the recorder's clock ran.
        clock_steps: How often its rate jumped.
        dropouts: How often samples were lost or added.
        lines_hz, lines_db: The strongest interfering tones that were cancelled, and their power
            over the signal's. Harmonics count with their fundamental.
        gross_bit_rate: Without any overhead.
        net_bit_rate: Less sync fields, prefixes, pilots and coding, but not lead-in and tail.
        clipped_share: Of the samples sent. ``None`` for a recording.
        papr_db: What one block in a hundred exceeds, after pulse shaping and before clipping.
        mean_drive, peak_drive, dark_drive: The drive's mean, its peak, and a unipolar scheme's
            level of no light, where 0 is the bias current and 1 is full scale.
        condition_number: Of the estimated MIMO matrix: the median across the band.
        swing_vpp: Each LED's drive voltage, if the bench gives one.
        generator_skew_s: Each further generator's worst delay behind the first.
        stage_worth_db: With ``--stages``, the SNR lost without each stage of the receiver.
        warnings: What needs attention. With no frame found, the first says why.
    """

    frames_sent: int | None
    frames_found: int
    frames_lost: int | None
    frames_failed: int | None
    frames_tracked: int = 0
    bits: int
    bit_errors: int | None
    ber: float | None
    ber_bound: float | None
    raw_ber: float | None
    ser: float | None
    snr_db: float | None
    evm_percent: float | None = None
    ngmi: float | None = None
    input_snr_db: float | None
    nmse_db: float | None = None
    nmse_floor_db: float | None = None
    emulated: bool = False
    ber_per_led: tuple[float, ...]
    snr_db_per_led: tuple[float, ...]
    clock_ppm: float | None
    clock_steps: int = 0
    dropouts: int
    lines_hz: tuple[float, ...] = ()
    lines_db: tuple[float, ...] = ()
    gross_bit_rate: float | None = None
    net_bit_rate: float
    net_bit_rate_per_led: tuple[float, ...] = ()
    clipped_share: float | None
    papr_db: float | None = None
    mean_drive: float | None = None
    peak_drive: float | None = None
    dark_drive: float | None = None
    condition_number: float | None
    swing_vpp: tuple[float, ...] = ()
    generator_skew_s: tuple[float | None, ...] = ()
    stage_worth_db: dict[str, float] | None = None
    warnings: tuple[str, ...]
    _traces: "Traces" = field(repr=False, compare=False)

    def __repr__(self) -> str:
        parts = [f"{self.frames_found:,} of {self.frames_sent or 0:,} frames"]
        if self.ber is not None:
            parts.append(f"BER {self.ber:.3g} ({self.bit_errors:,} of {self.bits:,} bits)")
        if self.frames_failed:
            parts.append(f"{self.frames_failed:,} with a wrong CRC")
        if self.snr_db is not None:
            parts.append(f"SNR {self.snr_db:.1f} dB")
        return "\n  ".join([f"<{type(self).__name__}: {', '.join(parts)}", *self.warnings]) + ">"

    def frames(self) -> dict[str, NDArray[Any]]:
        """Each frame's ``number``, ``bit_errors``, ``raw_bit_errors`` and ``snr_db``.

        A file's frames have only their ``number``.
        """
        return self._traces.kept.columns()

    def symbols(self, frames: slice = _ALL) -> NDArray[np.complex64]:
        """As equalised: ``(frame, led, symbol)``, against a constellation of unit power."""
        return self._traces.kept.stacked("symbols", frames, n_axes=3)

    def sent_symbols(self, frames: slice = _ALL) -> NDArray[np.complex64]:
        """Of the same shape as ``symbols``."""
        bench, kept = self._traces.bench, self._traces.kept
        if not kept.has_truth:
            raise InputError(
                "These frames carry a file, so the symbols that were sent are not known. "
                "Send test frames to compare them."
            )
        numbers = self.frames()["number"][kept.places(frames)]
        return sent_frames(bench, numbers) if numbers.size else self.symbols(frames)

    def gains(self, frames: slice = _ALL) -> NDArray[np.complex64]:
        """The channel estimates: ``(frame, photodiode, led, tap, Doppler point)``."""
        return self._traces.kept.stacked("gains", frames, n_axes=5)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.repr}
        return {key: _listed(value) for key, value in values.items()}

    def check(self, *, max_ber: float | None = None, max_lost_frames: int | None = None) -> None:
        """Raise ``LinkError`` if no frame was found, or a limit is passed."""
        __tracebackhide__ = True  # pytest then shows the caller's line, and not this method.
        if not self.frames_found:
            raise LinkError(self.warnings[0])
        if max_ber is not None and self.ber is None:
            raise LinkError(
                f"{self.frames_failed} frame(s) of a file failed their CRC, so the BER is unknown "
                f"and may be above the limit of {max_ber:g}."
            )
        if max_ber is not None and self.ber is not None and not self.ber <= max_ber:
            raise LinkError(
                f"The BER is {self.ber:.3g} ({self.bit_errors} of {self.bits} bits), "
                f"above the limit of {max_ber:g}."
            )
        if max_lost_frames is not None and not (self.frames_lost or 0) <= max_lost_frames:
            raise LinkError(
                f"{self.frames_lost} of {self.frames_sent} frames were lost, "
                f"above the limit of {max_lost_frames}."
            )


def _listed(value: Any) -> Any:
    return [_listed(item) for item in value] if isinstance(value, tuple) else value


@dataclass(frozen=True, kw_only=True, eq=False)
class Traces:
    """What a run keeps besides its figures.

    Attributes:
        symbols: The first equalised symbols, ``(led, symbol)``.
        gains: The last frame's, ``(photodiode, led, tap, Doppler point)``.
        levels: The last capture's.
        subcarrier_noise: ``(led, subcarrier)``: the noise over the power of a symbol there. If each
            symbol lies on one subcarrier, they are those above DC, with NaN where nothing was sent.
            Otherwise they begin at DC.
        convergence: How far the estimator moved in each round on the last frame.
    """

    bench: Bench
    kept: KeptFrames
    symbols: Complex | None
    gains: Complex | None
    levels: Levels | None
    subcarrier_noise: Real | None
    convergence: tuple[float, ...]

    def curves(self) -> dict[str, Any]:
        """The small ones, as plain values."""
        curves: dict[str, Any] = {}
        if self.levels is not None:
            overloaded = self.levels.overloaded_share.tolist()
            curves["spectrum"] = {
                "frequencies_hz": _rounded(_thinned(self.levels.frequencies_hz)),
                "density_db": _rounded_db(_thinned(self.levels.density)),
                "unit": self.levels.unit,
            }
            curves["overloaded_share"] = overloaded
        if self.subcarrier_noise is not None:
            frame, noise = self.bench.frame, self.subcarrier_noise
            if (subcarriers := frame.modem.groups.subcarriers) is None:
                subcarriers = np.arange(frame.n_delay // 2 + 1)
            else:
                noise = noise[:, subcarriers - 1]
            is_sent = _thinned(np.isfinite(noise).astype(float))
            snrs = is_sent / np.maximum(_thinned(np.nan_to_num(noise)), 1e-20)
            spacing_hz = frame.chip_rate_hz / frame.n_delay
            curves["subcarriers"] = {
                "frequencies_hz": _rounded(_thinned(subcarriers * spacing_hz)),
                "snr_db": np.where(is_sent > 0, _rounded_db(snrs), np.array(None)).tolist(),
            }
        if self.symbols is not None:
            curves["convergence"] = _rounded(np.nan_to_num(self.convergence[:_MOST_POINTS]))
        return curves


def condition_number(gains: Complex) -> float:
    """Of the matrix from LEDs to photodiodes: the median across the band.

    >>> round(condition_number(np.array([[1, 0.5], [0.5, 1]]).reshape(2, 2, 1, 1)), 6)
    3.0
    """
    cycles = (np.arange(_CONDITION_FREQUENCIES) + 0.5) / (2 * _CONDITION_FREQUENCIES)
    phasors = np.exp(-2j * np.pi * np.outer(np.arange(gains.shape[2]), cycles))
    strengths = np.linalg.svd(np.moveaxis(gains.sum(axis=3) @ phasors, -1, 0), compute_uv=False)
    weakest = strengths[:, -1] if gains.shape[0] >= gains.shape[1] else 0
    share = np.median(weakest / np.maximum(strengths[:, 0], TINY))
    return 1 / max(float(share), 1 / _WORST_CONDITION)


def _thinned(curve: Real) -> Real:
    starts = np.arange(0, curve.shape[-1], -(-curve.shape[-1] // (_MOST_POINTS + 1)))
    means: Real = np.add.reduceat(curve, starts, axis=-1) / np.diff([*starts, curve.shape[-1]])
    return means


def _rounded_db(power: Real) -> Any:
    return np.round(10 * np.log10(np.clip(power, 1e-30, 1e30)), 2).tolist()


def _rounded(values: Real) -> list[float]:
    return [significant(value, 5) for value in values]
