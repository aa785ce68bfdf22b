"""Peaks that the recorder's rails cut off, put back so that they are not taken for a curve."""

import numpy as np

from calibration.dsp.resampling import BandLimited
from calibration.fits.converter import Rails, at_rails
from calibration.model import PathModel


class CutPeaks:
    """Attributes:
    places: By photodiode, the samples at a rail in the trusted part of the recording.
    """

    def __init__(self, model: PathModel, rails: tuple[Rails, ...]) -> None:
        self._raw = model.recorded
        first, last = model.positions[np.flatnonzero(model.valid)[[0, -1]]]
        found = (np.flatnonzero(at_rails(*pair)) for pair in zip(self._raw, rails, strict=True))
        inside = (places[(places > first) & (places < last)] for places in found)
        self.places = {index: places for index, places in enumerate(inside) if len(places)}

    def restore(self, model: PathModel) -> None:
        """Move each towards what the model expects, but never inside its rail."""
        left = BandLimited.from_samples(model.mask * model.residual, bandwidth=0.5, padding=0)
        known, restored = np.flatnonzero(model.valid), model.recorded.copy()
        positions = np.maximum.accumulate(model.positions[known])
        for index, places in self.places.items():
            times, rail = np.interp(places, positions, known), self._raw[index, places]
            beyond = restored[index, places] - left.at(times, slice(index, index + 1))[0] - rail
            is_outside = beyond * (rail - self._raw[index].mean()) > 0
            restored[index, places] = rail + beyond * is_outside
        model.take(restored)
        model.read()
