"""Step three: fold decoded frames into a result. Only here is the truth known."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from drivers.base.arrays import Complex, Real
from testbed.bench.model import Bench
from testbed.link.acquire import Acquired
from testbed.link.decode import CaptureReport
from testbed.link.diagnosis import Diagnosis
from testbed.link.levels import Levels
from testbed.link.result import Result
from testbed.link.traces import Traces, condition_number, power_by_subcarrier
from testbed.phy.bits.sequences import known_bits
from testbed.phy.receiver import ReceivedFrame

_PLOTTED_SYMBOLS = 20_000
_EXTREME_DB = 200  # Keeps a dark or a noiseless link's figures finite.


@dataclass(frozen=True, kw_only=True, eq=False)
class ScoredFrame:
    number: int
    bit_errors: int
    raw_bit_errors: int
    snr_db: float
    symbols: Complex
    gains: Complex


def sent_symbols(bench: Bench, number: int) -> Complex:
    """Of one of the bench's test frames: ``(led, symbol)``."""
    bits = known_bits(bench.seed, number, bench.frame.bits_per_frame)
    return bench.frame.constellation.modulate(bits).reshape(bench.frame.n_leds, -1)


class Score:
    """Running sums. Frames may come in any order; of one that repeats, the first counts.

    Unless ``expect`` says what was sent, the headers are believed, and repeats are no news.
    """

    def __init__(
        self, bench: Bench, on_frame: Callable[[ScoredFrame], None] = lambda _: None
    ) -> None:
        self.bench = bench
        self._on_frame = on_frame
        self._frames_sent = self._n_samples = self._n_clipped = 0
        self._loops = True
        self._diagnosis = Diagnosis(bench)
        self._is_bpsk = bench.frame.constellation.bits_per_symbol == 1
        self._numbers: set[int] = set()
        self._announced = self._dropouts = self._device_dropouts = 0
        self._clock_sum_ppm = 0.0
        n_leds, n_photodiodes = bench.frame.n_leds, bench.frame.n_photodiodes
        self._bit_errors = np.zeros(n_leds, dtype=np.int64)
        self._sent_energy, self._error_energy, self._error_along = np.zeros((3, n_leds))
        self._input_signal, self._input_noise = np.zeros((2, n_photodiodes))
        self._plotted: Complex = np.zeros((n_leds, 0), dtype=complex)
        self._gains: Complex | None = None
        self._levels: Levels | None = None
        self._subcarrier_noise = np.zeros((n_leds, bench.frame.n_delay // 2 + 1))
        self._convergence: tuple[float, ...] = ()
        self._condition_sum = 0.0

    @property
    def bit_errors(self) -> int:
        return int(self._bit_errors.sum())

    def expect(self, burst: Acquired) -> None:
        """Note what was sent, before its capture is added."""
        self._frames_sent, self._loops = burst.numbers.stop, burst.loops
        self._n_samples += burst.n_samples
        self._n_clipped += burst.n_clipped
        self._diagnosis.note_sending(burst.warnings)

    def add(self, decoded: Iterable[ReceivedFrame | CaptureReport]) -> None:
        for item in decoded:
            if isinstance(item, CaptureReport):
                self._add_report(item)
            elif item.header.number in self._numbers:
                if not self._loops:
                    self._diagnosis.note_repeat()
            elif self._is_ours(item):
                self._add_frame(item)
            else:
                self._diagnosis.note_stranger()

    def result(self) -> Result:
        frame, found = self.bench.frame, len(self._numbers)
        sent = self._frames_sent or self._announced or None
        lost = None if sent is None else sent - found
        bits, bit_errors = found * frame.bits_per_frame, self.bit_errors
        ber = bit_errors / bits if found else None
        noise_shares = self._noise_shares() if found else np.zeros(0)
        input_snr_db = None
        if found:
            input_snr_db = _decibels(float(np.mean(self._input_signal / self._input_noise)))
        # A device also reports slips that harm nothing, as in the lead-in.
        dropouts = self._dropouts or (self._device_dropouts if lost or bit_errors else 0)
        result = Result(
            frames_sent=sent,
            frames_found=found,
            frames_lost=lost,
            bits=bits,
            bit_errors=bit_errors,
            ber=ber,
            raw_ber=ber,
            snr_db=-_decibels(float(noise_shares.mean())) if found else None,
            input_snr_db=input_snr_db,
            ber_per_led=tuple((self._bit_errors * frame.n_leds / bits).tolist()) if found else (),
            snr_db_per_led=tuple(-_decibels(share) for share in noise_shares.tolist()),
            clock_ppm=self._clock_sum_ppm / found if found else None,
            dropouts=dropouts,
            net_bit_rate=frame.net_bit_rate,
            clipped_share=self._n_clipped / self._n_samples if self._n_samples else None,
            condition_number=self._condition_sum / found if found and frame.n_leds > 1 else None,
            warnings=(),
            _traces=Traces(
                bench=self.bench,
                symbols=self._plotted if found else None,
                gains=self._gains,
                levels=self._levels,
                subcarrier_noise=self._subcarrier_noise / found if found else None,
                convergence=self._convergence,
            ),
        )
        return replace(result, warnings=self._diagnosis.warnings(result))

    def _is_ours(self, received: ReceivedFrame) -> bool:
        header = received.header
        return not self._frames_sent or (
            header.total == self.bench.frames and header.number < self._frames_sent
        )

    def _add_report(self, report: CaptureReport) -> None:
        self._announced = max(self._announced, report.total)
        self._dropouts += report.dropouts
        self._device_dropouts += report.device_dropouts
        self._levels = report.levels
        self._diagnosis.note_capture(report)

    def _add_frame(self, received: ReceivedFrame) -> None:
        frame, demodulated = self.bench.frame, received.demodulated
        symbols = demodulated.symbols.values
        bits = known_bits(self.bench.seed, received.header.number, frame.bits_per_frame)
        wrong = frame.constellation.demodulate(symbols) != bits
        sent = frame.constellation.modulate(bits).reshape(symbols.shape)
        errors = (symbols - sent).real if self._is_bpsk else symbols - sent

        self._numbers.add(received.header.number)
        self._diagnosis.note_frame(received)
        self._bit_errors += wrong.reshape(frame.n_leds, -1).sum(axis=1)
        self._sent_energy += np.sum(np.abs(sent) ** 2, axis=1)
        self._error_energy += np.sum(np.abs(errors) ** 2, axis=1)
        self._error_along += np.sum((errors * sent.conj()).real, axis=1)
        self._input_signal += demodulated.signal_power
        self._input_noise += demodulated.noise_variance
        self._clock_sum_ppm += received.clock_ppm
        self._gains, self._convergence = demodulated.gains, demodulated.convergence
        doubling = 2 if self._is_bpsk else 1
        self._subcarrier_noise += doubling * power_by_subcarrier(errors, frame.n_delay)
        if frame.n_leds > 1:
            self._condition_sum += condition_number(demodulated.gains)
        self._on_frame(
            ScoredFrame(
                number=received.header.number,
                bit_errors=int(wrong.sum()),
                raw_bit_errors=int(wrong.sum()),
                snr_db=-_decibels(doubling * float(np.mean(np.abs(errors) ** 2))),
                symbols=symbols,
                gains=demodulated.gains,
            )
        )
        room = (_PLOTTED_SYMBOLS - self._plotted.size) // frame.n_leds
        if room > 0:
            self._plotted = np.hstack([self._plotted, symbols[:, :room]])

    def _noise_shares(self) -> Real:
        """Each LED's error power over its symbol power.

        Shrinking noisy symbols lowers their error but mends no bit, so it earns nothing here.
        BPSK's error counts on the real axis alone, doubled: crosstalk and echoes all fall on that
        axis, so the quieter one would flatter the link.
        """
        plain = self._error_energy / self._sent_energy
        shortfall = self._error_along / self._sent_energy
        rescaled = (plain - shortfall**2) / np.maximum((1 + shortfall) ** 2, 1e-20)
        shares: Real = np.maximum(plain, rescaled) * (2 if self._is_bpsk else 1)
        return shares


def _decibels(ratio: float) -> float:
    return min(max(10 * math.log10(max(ratio, 1e-300)), -_EXTREME_DB), _EXTREME_DB)
