"""The shapes that clipping and an LED's curve add to a frame, rebuilt from a guess at it.

Both act on the drive x between the chips too, so that is rebuilt at four samples a chip. The
curve is smooth, and every other one serves for it.

A curve before the path's roll-off gives a memory polynomial beside the clip,
``a (clip(x) - x) + sum(b_k x^k) + their slopes``, for k from 2 to 5. An LED's own curve acts on its
carriers, which follow the drive through a pole P. With ``u = P x``, its rate equation gives
``u^2``, ``u^3`` and ``u P u^2``, and their slopes, since the light has not passed that pole again.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from calibration.dsp.long_fft import long_irfft, long_rfft
from calibration.dsp.resampling import cosine_edge
from drivers.base.arrays import Real
from testbed.phy.drive import drive_map, pulse_edges
from testbed.phy.framing import preamble_chips
from testbed.phy.header import Header, header_chips
from testbed.phy.schemes.blocks import add_prefixes
from testbed.phy.settings import FrameSettings, WaveformSettings

Fine = NDArray[np.float32]
Spectrum = NDArray[np.complex64]

_OVERSAMPLING = 4
_DENSE = 3.0  # With this many samples a chip, a sender clips as if it had them all.
_MARGIN_CHIPS = 64  # Of the sync fields on both sides, whose pulses reach into the blocks.
_CONVERTER_EDGE = (0.42, 0.52)  # Where a converter's filter falls, in shares of its rate.


@dataclass(frozen=True, kw_only=True)
class Sender:
    """What the settings say of the transmitter.

    Attributes:
        samples_per_chip: The rate at which it clipped.
        is_emulated: Paths that the receiver is not told stand before the clip.
        emphasis: Each LED's filter, which stands there too.
    """

    waveform: WaveformSettings
    samples_per_chip: float
    is_emulated: bool = False
    emphasis: tuple[tuple[float, ...], ...] | None = None


@dataclass(frozen=True, eq=False)
class RebuiltDrive:
    """Some frames' drive, rebuilt from the guesses at their symbols.

    Attributes:
        clipped: ``(frame, led, sample)`` at four samples a chip.
        cuts: The clip's possible shapes. ``None`` where no frame reaches it.
    """

    chips: Fine
    clipped: Fine
    cuts: list[Fine | None]


class Terms:
    """The distortion model's basis functions, for one kind of frame and sender.

    ``poles`` are each LED's corner, in cycles a chip.
    """

    def __init__(self, frame: FrameSettings, sender: Sender, clipping: bool, curve: bool) -> None:
        self._frame, self._sender, self._clipping, self._curve = frame, sender, clipping, curve
        self._n_payload = frame.modem.payload_chips
        self._n_chips = 2 * fft.next_fast_len(self._n_payload // 2 + _MARGIN_CHIPS, real=True)
        cycles = np.arange(self._n_chips) / self._n_chips  # A chip, up to the chip rate.
        self._cycles = cycles.astype(np.float32)
        pulse = cosine_edge(cycles, **pulse_edges(frame.rolloff))
        self._slope = (2j * np.pi * cycles).astype(np.complex64)
        self._preamble = preamble_chips(frame)[:, :_MARGIN_CHIPS]
        # Behind emulated paths, the drive is taken as it is heard, with its emphasis.
        taps = [[1.0]] if sender.emphasis is None or sender.is_emulated else sender.emphasis
        emphasis = fft.fft(np.array(taps), self._n_chips)
        self._shaping = (pulse * emphasis).astype(np.complex64)
        self._unshaping = (pulse / emphasis).astype(np.complex64)

    @cached_property
    def _converter(self) -> Fine:
        passband, stopband = (edge * self._sender.samples_per_chip for edge in _CONVERTER_EDGE)
        edge = cosine_edge(self._cycles, passband=passband, stopband=stopband)
        return np.square(edge, dtype=np.float32)

    def drive(self, blocks: Real, headers: Sequence[Header]) -> RebuiltDrive:
        """From ``(frame, led, chip, block)`` of unit power."""
        n_leds, stop = blocks.shape[1], _MARGIN_CHIPS + self._n_payload
        chips = np.zeros((len(blocks), n_leds, self._n_chips), np.float32)
        for own, header in zip(chips, headers, strict=True):
            own[:, :_MARGIN_CHIPS] = header_chips(header, n_leds)[:, -_MARGIN_CHIPS:]
        chips[..., _MARGIN_CHIPS:stop] = add_prefixes(blocks, self._frame.prefix_chips)
        chips[..., stop : stop + _MARGIN_CHIPS] = self._preamble
        signal = self._fine(_both_halves(chips) * self._shaping)

        sender, mapping = self._sender, drive_map(self._frame, self._sender.waveform)
        low, high = (level / mapping.scale for level in (mapping.low, mapping.high))
        if mapping.is_unipolar:  # Each negative peak is a positive one in the block's other half.
            low, high = low - high, high - low
        is_sparse = sender.samples_per_chip < _DENSE and not sender.is_emulated
        is_cut = (signal.min(axis=(1, 2)) < low) | (signal.max(axis=(1, 2)) > high)
        if not is_cut.any():
            return RebuiltDrive(chips, signal, [None] * (3 if is_sparse else 1))
        clipped = np.clip(signal, low, high)
        if not is_sparse:
            return RebuiltDrive(chips, clipped, [clipped - signal])
        own, played = np.zeros_like(signal), signal.copy()
        for row in np.flatnonzero(is_cut).tolist():
            first_chip = headers[row].number * self._frame.frame_chips + self._frame.sync_chips
            own[row] = _cuts_at_samples(
                signal[row], low, high, sender.samples_per_chip, first_chip - _MARGIN_CHIPS
            )
        played[is_cut] += self._fine(self._spectrum(own[is_cut]) * self._converter)
        # Peaks grow again between the samples, and the LED cuts those.
        lit = np.clip(played, low, high)
        return RebuiltDrive(chips, lit, [own, lit - played, clipped - signal])

    def build(self, drive: RebuiltDrive, main_tap: int, poles: Real | None) -> Fine:
        """``(term, frame, led, chip, block)``, as if they had been added to the blocks."""
        shapes, lagging = self._shapes(drive, poles)
        spectra = np.zeros((len(shapes) + len(lagging), *drive.chips.shape), np.complex64)
        for n_samples in {shape.shape[-1] for shape in shapes if shape is not None}:
            own = [i for i, x in enumerate(shapes) if x is not None and x.shape[-1] == n_samples]
            spectra[own] = self._spectrum(np.array([shapes[index] for index in own]))
        np.multiply(spectra[lagging], self._slope, out=spectra[len(shapes) :])
        return self._as_sent(spectra, drive.chips, main_tap)

    def weighted(
        self, drive: RebuiltDrive, main_tap: int, poles: Real | None, weights: Real
    ) -> Fine:
        """The sum of those, by ``(term, led)``. Summing first spares most of the transforms."""
        shapes, lagging = self._shapes(drive, poles)
        sums: dict[int, Fine] = {}
        for term, index in enumerate([*range(len(shapes)), *lagging]):
            if (shape := shapes[index]) is not None and weights[term].any():
                both = sums.setdefault(shape.shape[-1], np.zeros((2, *shape.shape), np.float32))
                both[int(term >= len(shapes))] += weights[term, :, None].astype(np.float32) * shape
        nothing = np.zeros((2, *drive.chips.shape), np.complex64)
        plain, sloping = sum(map(self._spectrum, sums.values()), nothing)
        return self._as_sent(plain + sloping * self._slope, drive.chips, main_tap)

    def squares(self, drive: RebuiltDrive, main_tap: int, poles: Real) -> Fine:
        """``(2, pole, frame, led, chip, block)``: ``u^2`` and its slope, behind each pole."""
        carriers = self._through(self._spectrum(drive.clipped[..., ::2]), poles[:, None, None])
        spectra = self._spectrum(carriers**2)
        return self._as_sent(np.stack([spectra, spectra * self._slope]), drive.chips, main_tap)

    def _shapes(
        self, drive: RebuiltDrive, poles: Real | None
    ) -> tuple[list[Fine | None], list[int]]:
        """And which of them also come with a slope: the strongest may lead or lag the signal."""
        x, shapes = drive.clipped[..., ::2].copy(), drive.cuts if self._clipping else []
        lagging = [0] * self._clipping
        if self._curve:
            square = x * x
            even, cube = x * np.abs(x) if self._frame.modem.is_unipolar else square, square * x
            lagging += [len(shapes), len(shapes) + 1]
            shapes = [*shapes, even, cube, square * even, square * cube]
        if poles is not None:
            carriers = self._through(self._spectrum(x), poles)
            square = carriers * carriers
            lagging += range(len(shapes), len(shapes) + 3)
            twice = self._through(self._spectrum(square), poles)
            shapes = [*shapes, square, square * carriers, twice * carriers]
        return shapes, lagging

    def _as_sent(self, spectra: Spectrum, chips: Fine, main_tap: int) -> Fine:
        """No term holds a constant or a copy of the signal, since the channel's gains count those.

        That also keeps the noise in a guess from confirming itself.
        """
        spectra *= self._unshaping
        half = self._n_chips // 2
        folded = spectra[..., : half + 1]
        folded[..., 1:] += spectra[..., : half - 1 : -1].conj()
        folded[..., 0] = 0
        terms = long_irfft(folded, self._n_chips)
        along = np.einsum("...n,...n", terms, chips) / (np.einsum("...n,...n", chips, chips) + 1e-9)
        terms -= along[..., None] * chips
        return self._as_blocks(terms, main_tap)

    def _through(self, spectrum: Spectrum, poles: Real) -> Fine:
        slowed = spectrum / (1 + 1j * self._cycles / poles[..., None].astype(np.float32))
        return self._fine(slowed, _OVERSAMPLING // 2)

    def _spectrum(self, fine: Fine) -> Spectrum:
        """Up to the chip rate."""
        scale = np.float32(self._n_chips / fine.shape[-1])
        spectrum: Spectrum = long_rfft(fine, fine.shape[-1])[..., : self._n_chips] * scale
        return spectrum

    def _fine(self, spectrum: Spectrum, factor: int = _OVERSAMPLING) -> Fine:
        fine: Fine = long_irfft(spectrum * np.float32(factor), factor * self._n_chips)
        return fine

    def _as_blocks(self, terms: Fine, main_tap: int) -> Fine:
        """Distortion is not quite cyclic, so each block is cut where the main path has it."""
        frame = self._frame
        early = min(main_tap, frame.prefix_chips)
        payload = terms[..., _MARGIN_CHIPS : _MARGIN_CHIPS + self._n_payload]
        prefixed = payload.reshape(*terms.shape[:-1], frame.n_doppler, -1)
        start = frame.prefix_chips
        parts = (
            prefixed[..., start : start + frame.n_delay - early],
            prefixed[..., start - early : start],
        )
        return np.concatenate(parts, axis=-1).swapaxes(-1, -2)


terms_for = lru_cache(maxsize=4)(Terms)


def _both_halves(chips: Fine) -> Spectrum:
    """Their spectrum up to the chip rate."""
    lower = long_rfft(chips, chips.shape[-1])
    return np.concatenate([lower, lower[..., -2:0:-1].conj()], axis=-1)


def _cuts_at_samples(
    signal: Fine, low: float, high: float, samples_per_chip: float, first_chip: int
) -> Fine:
    """What a sender cuts off its own samples, as impulses. One of them falls on chip 0."""
    step = _OVERSAMPLING / samples_per_chip
    first = (-first_chip * samples_per_chip) % 1 + 2
    cuts = np.zeros_like(signal)
    for fine, own in zip(signal, cuts, strict=True):
        near = np.flatnonzero((fine < 0.8 * low) | (fine > 0.8 * high))
        numbers = np.unique(np.rint(near / step - first))
        places = (first + numbers[(numbers >= 0) & (numbers < len(fine) / step - 7)]) * step
        below = places.astype(np.intp)
        neighbours, weights = below[:, None] + np.arange(-1, 3), _cubic_weights(places - below)
        samples = np.sum(fine[neighbours] * weights, axis=1)
        cut = (np.clip(samples, low, high) - samples) * step
        np.add.at(own, neighbours.ravel(), (weights * cut[:, None]).astype(np.float32).ravel())
    return cuts


def _cubic_weights(fraction: Real) -> Real:
    """Lagrange's, for the samples at -1, 0, 1 and 2."""
    a, b, c, d = fraction + 1, fraction, fraction - 1, fraction - 2
    return np.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], axis=1)
