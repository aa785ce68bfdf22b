"""What frames of all schemes share: the coding, the preamble, and the places of references."""

from dataclasses import astuple, dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.special import chdtri

from calibration.dsp.regression import garrote
from drivers.base.arrays import TINY, Real
from testbed.phy.fec.coding import FrameCoding
from testbed.phy.header import Header, PayloadKind
from testbed.phy.sequences import fixed_chips
from testbed.phy.settings import FrameSettings

_SLOW_TERMS = 12  # Polynomials fitted beside the taps, to soak up flicker and wander.
_FALSE_ALARMS = 1e-9  # For each pair of preambles.
_EDGE_LEAK = 3e-4  # Of a path at the very edge, for a roll-off of 0.25.
_PRECURSOR_PART = 4
_CHANGED = 0.05  # Of the taps' energy: more than a timing error of a tenth of a chip gives.

FEWEST_REFERENCES = 16  # Pooled, they err 12 dB less than one known frame does.
FEWEST_IN_A_BURST = 3  # A scored frame, and a reference on each side to time it by.


@lru_cache(maxsize=4)
def coding_for(frame: FrameSettings, kind: int = PayloadKind.KNOWN_BITS) -> FrameCoding:
    """A file is never sent without scrambling and a CRC."""
    name = "crc" if frame.code == "none" and kind == PayloadKind.FILE else frame.code
    modem = frame.modem
    return FrameCoding(name, (1, modem.n_bits, 1) if modem.is_mixed else modem.bit_grid)


def preamble_chips(frame: FrameSettings) -> Real:
    """``(led, chip)`` of ±1. The LEDs send theirs at once, each a different sequence."""
    return fixed_chips("preamble", frame.n_leds, frame.preamble_length)


@dataclass(frozen=True, eq=False)
class Sounding:
    """A least-squares fit to received preambles.

    Attributes:
        taps: ``(channel, preamble, led, delay)``, for delays within ``reach_chips`` of 0.
        noise_variance: ``(channel, preamble)``.
        tap_variance: The error of each tap, in a shape that broadcasts against ``taps``.
    """

    taps: Real
    noise_variance: Real
    tap_variance: Real

    @property
    def clear_taps(self) -> Real:
        """The taps, shrunk towards zero where they are lost in the noise."""
        return garrote(self.taps, self.tap_variance)

    @property
    def snr(self) -> Real:
        """For each channel, over all preambles."""
        signal = np.sum(self.clear_taps**2, axis=(1, 2, 3))
        snr: Real = signal / (self.noise_variance.sum(axis=1) + 1e-12 * signal + TINY)
        return snr

    @property
    def changes(self) -> NDArray[np.bool_]:
        """Whether each preamble's taps differ from the next one's, by more than noise or timing."""
        variances = self.tap_variance[:, 1:] + self.tap_variance[:, :-1]
        change, energy = np.diff(self.taps, axis=1) ** 2, self.taps[:, 1:] ** 2
        n_taps, taps = self.taps[0, 0].size, (2, 3)
        by_chance = chdtri(n_taps, _FALSE_ALARMS) * variances.mean(axis=taps)
        return np.asarray(np.any(change.sum(taps) > by_chance + _CHANGED * energy.sum(taps), 0))

    def pooled(self) -> "Sounding":
        """The mean of the preambles, as one."""
        taps, noise, spread = (each.mean(axis=1, keepdims=True) for each in astuple(self))
        return Sounding(taps, noise, spread / self.taps.shape[1])

    def first_tap(self, n_taps: int, *, is_cut: bool = False) -> int:
        """The delay at which a window of ``n_taps`` holds the most of the channel.

        Args:
            is_cut: The waveform was cut off behind its pulses. Their tails then no longer cancel,
                so a path near the window's edge brings in a little of the next block.
        """
        reach = self.taps.shape[-1] // 2
        power = np.mean(self.taps, axis=1) ** 2 + np.mean(self.clear_taps**2, axis=1)
        # Where noise alone would decide, more room goes to the tail, as light's paths have one.
        after = np.arange(-reach, reach + 1) + n_taps // _PRECURSOR_PART
        if not self.changes.any():
            power = power + self.tap_variance.mean(axis=1) * ((after >= 0) & (after < n_taps))
        shares = power / (power.sum(axis=(1, 2), keepdims=True) + TINY)
        profile = np.sum(shares * self.snr[:, None, None], axis=(0, 1))
        inward = np.arange(1.0, min(n_taps, len(profile)) + 1)
        window = 1 - is_cut * _EDGE_LEAK / np.minimum(inward, inward[::-1]) ** 2
        held = np.convolve(profile, window, mode="valid")
        return int(np.argmax(held) - reach)


def sound(received: Real, frame: FrameSettings) -> Sounding:
    """Fit the taps to ``(channel, preamble, chip)``, from each preamble's first chip."""
    design, inverse = _least_squares(frame)
    reach = frame.reach_chips
    inner = received[..., reach : frame.preamble_length - reach]
    fitted = inner @ inverse.T
    noise = np.sum((inner - fitted @ design.T) ** 2, axis=-1) / (len(design) - len(inverse))
    by_led = (frame.n_leds, 2 * reach + 1)
    spread = np.sum(inverse[:-_SLOW_TERMS] ** 2, axis=1).reshape(by_led)
    taps = fitted[..., :-_SLOW_TERMS].reshape(*fitted.shape[:-1], *by_led)
    return Sounding(taps, noise, noise[..., None, None] * spread)


@lru_cache(maxsize=4)
def _least_squares(frame: FrameSettings) -> tuple[Real, Real]:
    """Only the inner chips count, since no neighbouring data reaches them."""
    delayed = sliding_window_view(preamble_chips(frame), 2 * frame.reach_chips + 1, axis=1)
    n_rows = delayed.shape[1]
    slow = np.polynomial.legendre.legvander(np.linspace(-1, 1, n_rows), _SLOW_TERMS - 1)
    design = np.hstack([*delayed[:, :, ::-1], slow])
    return design, np.linalg.solve(design.T @ design, design.T)


def frames_with_references(n_scored: int) -> int:
    """Reference frames are test frames like any other: the header's number and total pick them.

    >>> frames_with_references(2), frames_with_references(100)
    (18, 201)
    """
    return n_scored + max(n_scored + 1, FEWEST_REFERENCES)


def scored_of(total: int) -> int:
    """The inverse. A run too short to hold the references has none."""
    n_scored = min((total - 1) // 2, total - FEWEST_REFERENCES)
    return n_scored if n_scored > 0 else total


def scored_before(number: int, total: int) -> int:
    """Scored frames are spread evenly: the i-th of n has the number (2 i + 1) total // 2 n."""
    return (2 * scored_of(total) * number + total - 1) // (2 * total)


def is_reference(number: int, total: int) -> bool:
    """Whether a frame is kept for the reference, and not scored.

    >>> "".join("SR"[is_reference(number, 20)] for number in range(20))
    'RRSRRRRSRRRRSRRRRSRR'
    """
    return scored_before(number + 1, total) == scored_before(number, total)


def is_reference_frame(header: Header) -> bool:
    """In a run with a reference. Such a frame is kept from the estimator."""
    return header.kind == PayloadKind.KNOWN_BITS and is_reference(header.number, header.total)
