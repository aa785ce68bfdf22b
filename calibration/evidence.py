"""What a measurement saw, beyond what its calibration keeps."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calibration.fits.converter import Rails
from calibration.probes import Probe
from drivers.base.arrays import Real
from drivers.signals import Capture


@dataclass(frozen=True, kw_only=True, eq=False)
class Fitted:
    """The first axis is the photodiode's. Each RMS is taken within the frame's band.

    Attributes:
        aligned: The recording, read at the probe's samples.
        residual: That, less all that the calibration explains.
        valid: For each of the probe's samples, whether it was found in the recording.
        signal_rms: At the bench's level, as is ``playing_noise_rms``.
        gain: At ``gain_times_s``, over its mean at the bench's level.
        level_gain: At each RMS drive of ``levels``, beyond what the curves explain.
    """

    aligned: Real
    residual: Real
    valid: NDArray[np.bool_]
    signal_rms: Real
    silent_noise_rms: Real
    playing_noise_rms: Real
    gain_times_s: Real
    gain: Real
    levels: Real
    level_gain: Real


@dataclass(frozen=True, kw_only=True, eq=False)
class Evidence:
    """Arrays and ``rails`` have an entry for each photodiode.

    Attributes:
        found: Whether the probe is in the recording.
        rms: Of the whole recording, about its mean.
        rail_share: Of the samples at the bench's level; of all, if the probe was not found.
        step: The converter's smallest.
        dropouts_s: The times in the probe at which samples were lost, added or muted.
        fitted: ``None`` if there is no calibration.
    """

    probe: Probe
    capture: Capture
    found: bool
    rms: Real
    rails: tuple[Rails, ...]
    rail_share: Real
    step: Real
    dropouts_s: tuple[float, ...]
    fitted: Fitted | None = None
