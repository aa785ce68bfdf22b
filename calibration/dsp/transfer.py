"""The linear path between a known signal and its record, in short-time spectra.

For each frequency, ``H = Syx inv(Sxx)`` over all frames (the H1 estimate). What H leaves
unexplained is noise and distortion, and what a frame misses it by is that frame's gain and delay.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from drivers.base.arrays import Complex, Real

_LONGEST_FRAME = 4096
_FRAMES_PER_INPUT = 8  # At least, side by side. Twice as many overlap.
_SHORTEST_FRAME = 32
_SIGNIFICANT = 10.0  # Noise alone explains one of its variances for each input.
_OVERLAP_LOSS = 2.0  # Each sample lies in two frames, and counts once.
_LEAST_POWER = 1e-30


@dataclass(frozen=True, eq=False)
class TransferFit:
    """Hann frames of the outputs, and of what the best linear filters make of the inputs.

    Attributes:
        centres: Of the frames, in samples.
        observed, fitted: ``(bin, output, frame)``, scaled so that white noise keeps its variance.
    """

    centres: Real
    observed: Complex
    fitted: Complex
    n_inputs: int

    @classmethod
    def of(cls, inputs: Real, outputs: Real, longest: int = _LONGEST_FRAME) -> Self | None:
        """Both are ``(channel, sample)`` on one clock. ``None`` if they are too short."""
        length = min(inputs.shape[1] // (_FRAMES_PER_INPUT * len(inputs)), longest)
        if length < _SHORTEST_FRAME:
            return None
        length = 1 << (length.bit_length() - 1)
        x, y = _spectra(inputs, length), _spectra(outputs, length)
        adjoint = x.conj().transpose(0, 2, 1)
        gains = (y @ adjoint) @ np.linalg.pinv(x @ adjoint, 1e-6, hermitian=True)
        return cls((np.arange(x.shape[2]) + 1.0) * (length // 2), y, gains @ x, len(inputs))

    @cached_property
    def noise(self) -> Real:
        """``(bin, output)``: the power in a frame that the filters leave unexplained."""
        left = np.sum(np.abs(self.observed - self.fitted) ** 2, axis=2, dtype=float)
        power: Real = left / (len(self.centres) - self.n_inputs) + _LEAST_POWER
        return power

    @cached_property
    def _explained(self) -> Real:
        energy: Real = np.sum(np.abs(self.fitted) ** 2, axis=2, dtype=float)
        return energy

    @property
    def passes(self) -> NDArray[np.bool_]:
        """``(bin, output)``: where the inputs stand out of the noise."""
        return self._explained > _SIGNIFICANT * self.n_inputs * self.noise

    def sndr(self) -> Real:
        """For each output, the power that is linear in the inputs over the rest, as a ratio."""
        noise = self.noise.sum(axis=0)
        signal = np.maximum(self._explained.sum(axis=0) - self.n_inputs * noise, 0)
        ratio: Real = signal / (len(self.centres) * noise)
        return ratio

    def cost(self) -> float:
        """The negative log-likelihood, for Gaussian noise of any spectrum."""
        return float(np.log(self.noise).sum()) * len(self.centres) / _OVERLAP_LOSS

    def delays(self) -> tuple[Real, Real]:
        """By how many samples each frame is late, to first order, and one over its variance."""
        slopes = np.pi * np.arange(len(self.noise)) / (len(self.noise) - 1)
        moments, information = self._projected(slopes)
        return -moments.imag / (information + _LEAST_POWER), 2 * information / _OVERLAP_LOSS

    def gains(self) -> tuple[Real, Real]:
        """Each frame's level against the whole's, and one over its variance."""
        moments, information = self._projected(np.ones(len(self.noise)))
        return moments.real / (information + _LEAST_POWER), 2 * information / _OVERLAP_LOSS

    def _projected(self, factors: Real) -> tuple[Complex, Real]:
        weights = self.passes * factors[:, None] / self.noise
        moments = np.einsum("bo,bof->f", weights, self.observed * self.fitted.conj())
        return moments, np.einsum("bo,bof->f", weights * factors[:, None], np.abs(self.fitted) ** 2)


def _spectra(signals: Real, length: int) -> Complex:
    centred = (signals - signals.mean(axis=1, keepdims=True)).astype(np.float32)
    frames = sliding_window_view(centred, length, axis=1)[:, :: length // 2]
    window = (np.hanning(length + 1)[:-1] / (3 * length / 8) ** 0.5).astype(np.float32)
    spectra: Complex = np.ascontiguousarray(fft.rfft(frames * window).transpose(2, 0, 1))
    return spectra
