"""Step three: fold decoded frames into a result. Only here is the truth known."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from calibration.dsp.levels import Levels
from drivers.backend import swings_vpp_in
from drivers.base.arrays import Bits, Complex, Real
from drivers.base.errors import InputError
from drivers.base.progress import OnProgress
from drivers.lab.skew import skew_warnings, skews_in
from drivers.signals import Capture
from testbed.bench.correction import correction_for
from testbed.bench.model import Bench, frames_on_air
from testbed.link.acquire import Acquired
from testbed.link.decode import Decoding, Recorded
from testbed.link.diagnosis import Diagnosis
from testbed.link.kept_frames import KEPT_BYTES, KeptFrames
from testbed.link.metrics import Counts, decibels, no_error_bound
from testbed.link.reference.score import ReferenceScore
from testbed.link.result import Result, Traces, condition_number
from testbed.phy.drive import drive_map, typical_drive
from testbed.phy.fec.coding import errors_per_failure
from testbed.phy.framing import coding_for, scored_before, scored_of
from testbed.phy.header import PayloadKind
from testbed.phy.papr import papr_db
from testbed.phy.receiver.lines import Interferer, strongest
from testbed.phy.receiver.pipeline import DecodedFrame, Receiver
from testbed.phy.receiver.stream import Workers
from testbed.phy.schemes.contract import Detection
from testbed.phy.sequences import known_bits

_PLOTTED_SYMBOLS = 20_000
_COMPARED = ("ser", "snr_db", "evm_percent", "ngmi")


@dataclass(frozen=True, kw_only=True, eq=False)
class ScoredFrame:
    """One test frame's errors, with the symbols and the channel estimate that gave them."""

    number: int
    bit_errors: int
    raw_bit_errors: int
    snr_db: float
    ngmi: float
    symbols: Complex
    variances: Real
    gains: Complex


class Reception:
    """Running sums over the frames and captures of one transmission, be it test frames or a file.

    Attributes:
        announced: The frames that the headers say were sent.
        numbers: Of the frames found, noted by a caller that counts each only once.
    """

    def __init__(
        self, bench: Bench, *, keeps_arrays: bool = True, most_kept: float = math.inf
    ) -> None:
        self._bench, self.diagnosis = bench, Diagnosis(bench)
        self.kept = KeptFrames(KEPT_BYTES if keeps_arrays else 0, most_kept)
        self.numbers: set[int] = set()
        self.n_found = 0
        self.announced = self._dropouts = self._device_dropouts = self._clock_steps = 0
        self._n_tracked, self._clock_sum_ppm, self._condition_sum = 0, 0.0, 0.0
        self._input_signal, self._input_noise = np.zeros((2, bench.frame.n_photodiodes))
        self._subcarrier_noise: Real | float = 0.0
        self._plotted: Complex = np.zeros((bench.frame.n_leds, 0), dtype=complex)
        self._interferers: list[Interferer] = []
        self._counts: Counts | None = None
        self._last: Detection | None = None
        self._levels: Levels | None = None

    def note_capture(self, decoding: Recorded) -> None:
        seen, self._levels = decoding.observed, decoding.levels
        self.announced = max(self.announced, seen.total)
        self._dropouts += seen.dropouts
        self._device_dropouts += decoding.device_dropouts
        self._clock_steps += seen.clock_steps
        self._interferers = strongest([*self._interferers, *seen.interferers])
        self.diagnosis.note_capture(decoding)

    def note_frame(self, decoded: DecodedFrame) -> None:
        """All that needs no truth."""
        n_leds = self._bench.frame.n_leds
        self._last = detection = decoded.detection
        self.n_found += 1
        self.kept.add(decoded.header.number, detection)
        self.diagnosis.note_frame(decoded)
        self._input_signal += detection.signal_power
        self._input_noise += detection.noise_variance
        self._clock_sum_ppm += decoded.clock_ppm
        self._n_tracked += detection.is_tracked
        if detection.subcarrier_noise is not None:
            self._subcarrier_noise = self._subcarrier_noise + detection.subcarrier_noise
        if n_leds > 1:
            self._condition_sum += condition_number(detection.gains)
        room = (_PLOTTED_SYMBOLS - self._plotted.size) // n_leds
        if room > 0:
            self._plotted = np.hstack([self._plotted, detection.symbols.values[:, :room]])

    def compare(self, decoded: DecodedFrame, on_air: Bits) -> Counts:
        """Against the bits that were sent. Returns this frame's share."""
        own = Counts.of(self._bench.frame, decoded.detection.symbols, decoded.soft_bits, on_air)
        self._counts = own + self._counts
        self.diagnosis.note_errors(own)
        return own

    def figures(self, sent: int | None, payload_bits: int, errors: int | None) -> dict[str, Any]:
        """The arguments of a ``Result``, but for those that only the sender's side can give."""
        frame, found, counts = self._bench.frame, self.n_found, self._counts
        lost, bits = None if sent is None else max(sent - found, 0), found * payload_bits
        raw_errors = int(counts.bit_errors.sum()) if counts else 0
        # A word that fails keeps its raw errors: many at once, but no more than there were.
        together = max(min(errors_per_failure(frame.code, frame.bits_per_frame), raw_errors), 1)
        input_snr = np.mean(self._input_signal / self._input_noise) if found else None
        net_bit_rate = frame.net_bit_rate * payload_bits / frame.payload_bits
        figures = {key: counts and getattr(counts, key) for key in _COMPARED} | {
            "frames_sent": sent,
            "frames_found": found,
            "frames_lost": lost,
            "frames_tracked": self._n_tracked,
            "bits": bits,
            "bit_errors": errors,
            "ber": errors / bits if found and errors is not None else None,
            "ber_bound": no_error_bound(bits / together).high if found and errors == 0 else None,
            "raw_ber": counts and counts.ber,
            "input_snr_db": None if input_snr is None else decibels(float(input_snr)),
            "emulated": self._bench.emulator.is_on,
            "ber_per_led": counts.ber_per_led if counts else (),
            "snr_db_per_led": counts.snr_db_per_led if counts else (),
            "clock_ppm": self._clock_sum_ppm / found if found else None,
            "clock_steps": self._clock_steps,
            # A device also reports slips that harm nothing, as in the lead-in.
            "dropouts": self._dropouts or (self._device_dropouts if lost or raw_errors else 0),
            "lines_hz": tuple(each.frequency_hz for each in self._interferers),
            "lines_db": tuple(each.level_db for each in self._interferers),
            "gross_bit_rate": frame.gross_bit_rate,
            "net_bit_rate": net_bit_rate,
            "net_bit_rate_per_led": frame.modem.by_led(net_bit_rate),
            "condition_number": self._condition_sum / found if found and frame.n_leds > 1 else None,
            "_traces": self._traces(),
        }
        return figures | {"warnings": self.diagnosis.warnings(figures, counts)}

    def _traces(self) -> Traces:
        last, noise = self._last, None
        frame = self._bench.frame
        if self._counts and (subcarriers := frame.modem.groups.subcarriers) is not None:
            noise = np.full((frame.n_leds, (frame.n_delay - 1) // 2), np.nan)
            noise[:, subcarriers - 1] = self._counts.group_noise
        elif isinstance(self._subcarrier_noise, np.ndarray):
            noise = self._subcarrier_noise / self.n_found
        return Traces(
            bench=self._bench,
            kept=self.kept,
            symbols=self._plotted if last else None,
            gains=last.gains if last else None,
            levels=self._levels,
            subcarrier_noise=noise,
            convergence=last.convergence if last else (),
        )


class Score:
    """Test frames against those of the bench's seed. Of one that repeats, the first counts.

    Unless they come with their burst, the headers are believed, and repeats get no warning.
    """

    def __init__(
        self,
        bench: Bench,
        on_frame: Callable[[ScoredFrame], None] = lambda _: None,
        *,
        keeps_arrays: bool = True,
        most_kept: float = math.inf,
    ) -> None:
        self.bench, self._on_frame = bench, on_frame
        self.reception = Reception(bench, keeps_arrays=keeps_arrays, most_kept=most_kept)
        self._reference = ReferenceScore(bench) if bench.reference else None
        self._frames_sent = self._n_samples = self._n_clipped = 0
        self.bit_errors = self._n_failed = 0
        self._loops = True
        self._skews_s: list[tuple[float | None, ...]] = []
        self._swings_vpp: tuple[float, ...] = ()
        self._skew_warnings: tuple[str, ...] = ()

    def add_burst(
        self,
        burst: Acquired,
        receiver: Receiver,
        progress: OnProgress = lambda _: None,
    ) -> None:
        """Note what was sent, and decode and score what was recorded."""
        self._frames_sent, self._loops = burst.numbers.stop, burst.loops
        if self._reference:
            self._reference.expect_own_frames()
        self._n_samples += burst.n_samples
        self._n_clipped += burst.n_clipped
        self.reception.diagnosis.note_sending(burst.warnings)
        self._swings_vpp = swings_vpp_in(burst.capture.readback)
        self._skews_s += filter(None, [skews_in(burst.capture.readback)])
        self._skew_warnings = self._skew_warnings or skew_warnings(burst.capture.readback)
        decoding = self.decoding(burst.capture, receiver, burst.noise_seed)
        for decoded in decoding.frames(progress):
            self.add(decoded)
        self.reception.note_capture(decoding)

    def decoding(
        self, capture: Capture, receiver: Receiver, noise_seed: int, workers: Workers | None = None
    ) -> Decoding:
        """One whose reference frames, if the bench has any, come here."""
        tap = partial(self._reference.add, capture) if self._reference else None
        return Decoding(capture, receiver, noise_seed, tap, workers)

    def add(self, decoded: DecodedFrame) -> None:
        header, reception = decoded.header, self.reception
        is_sent = header.total == frames_on_air(self.bench) and header.number < self._frames_sent
        if header.number in reception.numbers:
            if not self._loops:
                reception.diagnosis.note_repeat()
            return
        if header.kind != PayloadKind.KNOWN_BITS or (self._frames_sent and not is_sent):
            reception.diagnosis.note_other_run()
            return
        reception.numbers.add(header.number)
        self._on_frame(self.count(decoded))

    def count(self, decoded: DecodedFrame) -> ScoredFrame:
        """Score a test frame, even if its number has come before."""
        frame, header, reception = self.bench.frame, decoded.header, self.reception
        payload = known_bits(self.bench.seed, header.number, frame.payload_bits)
        reception.note_frame(decoded)
        counts = reception.compare(decoded, coding_for(frame).encode(payload, header.number))
        errors = int(np.count_nonzero(decoded.bits != payload))
        self.bit_errors += errors
        self._n_failed += decoded.is_intact is False
        scored = ScoredFrame(
            number=header.number,
            bit_errors=errors,
            raw_bit_errors=int(counts.bit_errors.sum()),
            snr_db=counts.frame_snr_db,
            ngmi=counts.ngmi,
            symbols=decoded.detection.symbols.values,
            variances=decoded.detection.symbols.variances,
            gains=decoded.detection.gains,
        )
        reception.kept.add_score(errors, scored.raw_bit_errors, scored.snr_db)
        return scored

    def result(self, sent: int = 0) -> Result:
        """``sent`` goes before the count of the bursts and of the headers."""
        frame, sent = self.bench.frame, sent or self._frames_sent or self.reception.announced
        if sent and self._reference:
            own = scored_before(self._frames_sent, frames_on_air(self.bench))
            sent = own if self._frames_sent else scored_of(sent)
        figures = self.reception.figures(sent or None, frame.payload_bits, self.bit_errors)
        if self._reference:
            figures["nmse_db"], figures["nmse_floor_db"], notes = self._reference.figures()
            figures["warnings"] += notes if figures["frames_found"] else ()
        figures["warnings"] += self._skew_warnings
        return Result(
            **figures,
            frames_failed=None if frame.code == "none" else self._n_failed,
            clipped_share=self._n_clipped / self._n_samples if self._n_samples else None,
            swing_vpp=self._swings_vpp,
            generator_skew_s=tuple(
                None if None in each else max(each, key=abs)
                for each in zip(*self._skews_s, strict=False)
            ),
            papr_db=self._papr_db() if self._n_samples else None,
            **(self._drive_levels() if self._n_samples else {}),
        )

    def _drive_levels(self) -> dict[str, Any]:
        mapping = drive_map(self.bench.frame, self.bench.waveform)
        drive = typical_drive(self.bench.frame, self.bench.waveform)
        return {
            "mean_drive": mapping.sync_pedestal * mapping.scale,
            "peak_drive": float(drive.max()),
            "dark_drive": mapping.low if mapping.is_unipolar else None,
        }

    def _papr_db(self) -> float | None:
        try:
            return papr_db(self.bench.frame, correction_for(self.bench))
        except InputError:  # A replay does without the calibration that shaped the waveform.
            return None
