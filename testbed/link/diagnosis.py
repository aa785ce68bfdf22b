"""A result's warnings: what went wrong with the captures, in plain words."""

from collections.abc import Iterable, Mapping
from statistics import fmean
from typing import Any

import numpy as np

from drivers.base.units import format_quantity, significant
from testbed.bench.model import Bench
from testbed.link.decode import Recorded
from testbed.link.metrics import Counts
from testbed.phy.drive import drive_map, typical_drive
from testbed.phy.estimation.dd_dbl import dd_dbl
from testbed.phy.predistortion import clipped_kurtosis
from testbed.phy.receiver.pipeline import DecodedFrame
from testbed.phy.schemes.blocks import BlockScheme
from testbed.phy.schemes.naming import SchemeName
from testbed.phy.settings import ReceiverSettings
from testbed.phy.sync import MAX_CLOCK_OFFSET

# How the warnings that `doctor` acts on begin.
NO_FRAME = "No frame was found. "
OVERLOADED = "The input is overloaded"
HEADERS_ALONE = "Headers arrived, but no two of them one frame apart."

HALF_WRONG = 0.45  # A BER above this is that of guessing.
CLEAN_SNR_DB = 10  # Noise alone would then leave BPSK under one error in 100,000.

_OVERLOAD_SHARE = 1e-3  # Clipping so many Gaussian samples leaves about 39 dB.
_FEW_CODES = 32  # Peaks of 3 sigma on so many leave 25 dB: 10 log10(12 (32 / 6)^2).
_FLATTENED = 0.8  # Of the kurtosis sent. Clipping one Gaussian sample in twenty gives this.
_SEPARATION_LOSS_DB = 15  # Inverting a crosstalk of 0.85 loses this much.
_AGREEING_DB = 1.0  # Between snr_db and what the BER implies.
_ENOUGH_ERRORS = 100  # Fewer count only if they are off by more than ...
_ERROR_SPREAD = 3.0  # ... this factor, since errors come in bursts.

_UNTRACKED = "To compare estimators, set receiver.track_paths = false."
_SILENT = (
    "The recording is all zeros. The system may be withholding the input: grant this terminal the "
    "microphone permission, and check that the right input is chosen and not muted."
)


class Diagnosis:
    """The findings about a transmission's captures: the first of each kind."""

    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._findings: dict[str, str] = {}
        self._n_frames, self._kurtosis_sum = 0, np.zeros(bench.frame.n_photodiodes)
        self._has_own_estimator, self._frames_ber_sum = False, 0.0
        self._is_own_sending, self._n_changed = False, 0
        self._no_frame_cause = (0, "No capture was given.")

    def note_sending(self, warnings: tuple[str, ...]) -> None:
        self._is_own_sending = True
        self._findings |= {warning: warning for warning in warnings}

    def note_repeat(self) -> None:
        self._findings["repeat"] = (
            "Some frames appear more than once. Each counts once, as first seen."
        )

    def note_other_run(self) -> None:
        message = "The recording holds frames of another run, which do not count. Is it an old one?"
        self._findings["other run"] = message
        self._no_frame_cause = max(self._no_frame_cause, (7, message))

    def note_capture(self, decoding: Recorded) -> None:
        levels, channels = decoding.levels, decoding.observed.channels
        self._has_own_estimator = decoding.receiver.estimator is not dd_dbl
        used = list(channels or range(len(levels.lowest)))
        overload = self._overload(decoding, used)
        self._no_frame_cause = max(self._no_frame_cause, self._cause(decoding, overload))
        flat = [channel for channel in used if levels.lowest[channel] == levels.highest[channel]]
        findings = {"overload": overload, "foreign": foreign_warning(decoding)}
        if channels and flat:
            findings["flat"] = flat_warning(flat)
        coarse = [str(n + 1) for n in channels if 1 < levels.n_codes[n] < _FEW_CODES]
        if coarse and not overload:
            findings["codes"] = (
                f"Channel {', '.join(coarse)} uses fewer than {_FEW_CODES} of the converter's "
                "codes, which may limit the SNR. Raise the drive or the input's gain. On a scope, "
                "less bias or room light allows a finer range."
            )
        if 0 < len(channels) < len(levels.lowest):
            findings["channels"] = (
                f"The recording has {len(levels.lowest)} channels. The clearest serve as "
                f"photodiodes: {', '.join(str(channel + 1) for channel in used)}."
            )
        for kind, message in findings.items():
            if message:
                self._findings.setdefault(kind, message)

    def note_frame(self, decoded: DecodedFrame) -> None:
        self._n_frames += 1
        self._n_changed += decoded.has_changed
        self._kurtosis_sum += decoded.kurtosis

    def note_errors(self, counts: Counts) -> None:
        """Of one frame."""
        self._frames_ber_sum += counts.ber_at(counts.snr_db)

    def warnings(self, figures: Mapping[str, Any], counts: Counts | None) -> tuple[str, ...]:
        """``figures`` are those of the result."""
        found, bench = list(self._findings.values()), self._bench
        if not figures["frames_found"]:
            cause = self._no_frame_cause[1]
            return NO_FRAME + cause, *(text for text in found if text != cause)
        if "overload" not in self._findings and self._peaks_are_flattened():
            found.append(
                "The signal's peaks arrive flattened: the input or the LED's driver is overloaded. "
                "Lower the input gain or the drive."
            )
        found += bench.frame.modem.cautions(bench.receiver)
        is_chosen = bench.receiver.equaliser != ReceiverSettings().equaliser
        if is_chosen and isinstance(bench.frame.modem, BlockScheme):
            found.append(
                f'receiver.equaliser is for frame.scheme = "pam", and {bench.frame.scheme} does '
                "not use it."
            )
        if figures["dropouts"]:
            found.append(
                f"Samples were lost or added in {figures['dropouts']} place(s). Close other "
                "programs, or use another port or recorder."
            )
        if figures["frames_tracked"] and self._has_own_estimator:
            found.append(
                f"The channel moved, and the path tracker gave the symbols of "
                f"{figures['frames_tracked']} frame(s) in place of the estimator. {_UNTRACKED}"
            )
        has_tracker = isinstance(bench.frame.modem, BlockScheme)
        if figures["raw_ber"] and not has_tracker and 2 * self._n_changed > self._n_frames:
            found.append(
                f"The channel changed within {self._n_changed} of {self._n_frames} frames, and the "
                f"path tracker does not serve the scheme {bench.frame.scheme}. Steady the path, or "
                f"lower {bench.frame.size_keys}."
            )
        if (figures["ber"] or 0) > HALF_WRONG and figures["input_snr_db"] > CLEAN_SNR_DB:
            return *found, self._why_half_is_wrong()
        reasons = self._why_leds_mix(figures), self._why_figures_differ(counts) if counts else None
        return *found, *filter(None, reasons)

    def _why_half_is_wrong(self) -> str:
        bench = self._bench
        suspects = {
            "that --seed is the transmitter's": not self._is_own_sending,
            "the estimator": self._has_own_estimator,
            "that the channel stands still": self._n_changed,
            "that the scheme's demodulate undoes its modulate": isinstance(
                bench.frame.scheme, SchemeName
            ),
        }
        checks = ", and ".join(suspect for suspect, applies in suspects.items() if applies)
        return (
            f"The signal is clean, yet half the bits differ from those of seed {bench.seed}. "
            f"Check {checks or 'the [receiver] settings, and run `vlc-testbed doctor`'}."
        )

    def _peaks_are_flattened(self) -> bool:
        """Shows clipping that a resampler or a DC blocker has hidden from the raw samples."""
        sent = clipped_kurtosis(self._bench.waveform) * self._bench.frame.modem.gaussianity
        return bool(np.min(self._kurtosis_sum) / self._n_frames < _FLATTENED * sent)

    def _why_leds_mix(self, figures: Mapping[str, Any]) -> str | None:
        frame, snrs_db = self._bench.frame, figures["snr_db_per_led"]
        if frame.n_leds > frame.n_photodiodes:
            return (
                f"{frame.n_photodiodes} photodiode(s) cannot separate {frame.n_leds} LEDs. "
                "Expect errors, or raise frame.n_photodiodes."
            )
        loss_db = figures["input_snr_db"] - min(snrs_db, default=figures["input_snr_db"])
        if frame.n_leds > 1 and figures["bit_errors"] and loss_db > _SEPARATION_LOSS_DB:
            return (
                f"LED {np.argmin(snrs_db) + 1} comes out {loss_db:.0f} dB below the "
                "input's SNR. Check that each LED shines, that the photodiodes see different "
                "mixtures of them, and that no channel lags by more than the prefix."
            )
        return None

    def _why_figures_differ(self, counts: Counts) -> str | None:
        """A reader takes ``snr_db`` for white Gaussian noise, and works a BER out from it."""
        if counts.frame.modem.is_mixed:  # No one SNR then stands for a BER.
            return None
        n_errors, snr_db = int(counts.bit_errors.sum()), counts.snr_db
        fewest, most = (counts.ber_at(snr_db + side * _AGREEING_DB) for side in (1, -1))
        if n_errors < _ENOUGH_ERRORS:
            fewest = (fewest - _ENOUGH_ERRORS / counts.n_bits) / _ERROR_SPREAD
            most = (most + _ERROR_SPREAD / counts.n_bits) * _ERROR_SPREAD
        if fewest <= counts.ber <= most:
            return None

        # The cause is the unevenness that accounts for the BER, if one does.
        implied_db = counts.snr_db_at(max(counts.ber, 1 / counts.n_bits))
        by_unevenness = {
            "the LEDs' SNRs differ": fmean(map(counts.ber_at, counts.snr_db_per_led)),
            "the frames' SNRs differ": self._frames_ber_sum / counts.n_frames,
            "the subcarriers' SNRs differ": counts.ber_of_groups(),
        }
        causes = [
            cause
            for cause, ber in by_unevenness.items()
            if abs(counts.snr_db_at(max(ber, 1e-30)) - implied_db) < abs(snr_db - implied_db) / 2
        ]
        causes.append(
            "the errors have long tails, from clipping or from a detector that confirms its own "
            "wrong decisions, as ep may under strong crosstalk or ISI"
            if implied_db < snr_db
            else "a few symbols hold most of the error, as behind a window or in a burst of noise"
        )
        return (
            f"snr_db is {snr_db:.1f}, but the BER before decoding is that of {implied_db:.1f} dB "
            f"in white noise: {causes[0]}. Judge this link by its BER or its ngmi."
        )

    def _cause(self, decoding: Recorded, overload: str | None) -> tuple[int, str]:
        """Why this capture would hold no frame. A higher rank explains more."""
        levels, frame = decoding.levels, self._bench.frame
        frame_s = (frame.frame_chips + frame.preamble_length) / frame.chip_rate_hz
        if foreign := foreign_warning(decoding):
            return 6, foreign
        if decoding.duration_s and not (levels.lowest.any() or levels.highest.any()):
            return 5, _SILENT
        if decoding.duration_s < frame_s:
            return 3, (
                f"The recording lasts {format_quantity(decoding.duration_s, 's')}, and a frame "
                f"{format_quantity(frame_s, 's')}. Record for longer, and check that the bench is "
                "the transmitter's."
            )
        if overload:
            return 4, overload
        if decoding.observed.total:
            return 2, (
                f"{HEADERS_ALONE} Samples are being lost, the recording is cut, "
                f"or its rate is off by over {MAX_CLOCK_OFFSET * 1e6:.0f} ppm."
            )
        swing = float(np.max(levels.highest - levels.lowest))
        return 1, (
            f"The recording spans {swing:.2g} {'V' if levels.unit == 'V' else 'of full scale'} "
            "but holds no readable preamble and header. Check that the light reaches the "
            "photodiode, that the right input is chosen, and that the bench and the sample "
            "rate are the true ones."
        )

    def _overload(self, decoding: Recorded, used: list[int]) -> str | None:
        shares = decoding.levels.overloaded_share
        worst = max(used, key=lambda channel: shares[channel])
        if shares[worst] <= _OVERLOAD_SHARE:
            return None
        # A cable between two files returns the transmitter's own clipping, at full scale.
        frame, waveform = self._bench.frame, self._bench.waveform
        mapping = drive_map(frame, waveform)
        sent = np.isin(typical_drive(frame, waveform), (mapping.low, mapping.high)).mean()
        least = sent / (5 if mapping.is_unipolar else 2)  # Filler never rests on the dark level.
        if decoding.levels.unit == "FS" and least < shares[worst] < 1.2 * sent:
            return None
        return overload_warning(worst, shares[worst])


def percent(share: float) -> str:
    """To two digits.

    >>> percent(0.00012), percent(0.123), percent(0.999)
    ('0.012%', '12%', '100%')
    """
    return f"{significant(100 * share, 2):g}%"


def overload_warning(channel: int, share: float) -> str:
    return (
        f"{OVERLOADED}: {percent(share)} of the samples of channel {channel + 1} are at its "
        "limits. Lower the input gain or the light, or widen the recorder's range."
    )


def flat_warning(channels: Iterable[int]) -> str:
    numbers = ", ".join(str(channel + 1) for channel in channels)
    return f"Channel {numbers} of the recording never changes. Check its cable."


def foreign_warning(decoding: Recorded) -> str | None:
    if decoding.observed.foreign is None:
        return None
    if not decoding.observed.foreign.is_supported:
        return "The recording holds frames of a newer vlc-testbed. Install that to decode them."
    return (
        "The recording holds frames that were sent with other [frame] settings. "
        "Give the transmitter's bench and --set options."
    )


def tracking_note(n_points: int) -> str:
    """For a table of points, which may compare estimators."""
    return (
        f"At {n_points:,} point(s) the channel moved, and the path tracker gave symbols in place "
        f"of the estimator. {_UNTRACKED}"
    )
