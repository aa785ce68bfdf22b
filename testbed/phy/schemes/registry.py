"""The one place that turns ``frame.scheme`` into code."""

from collections.abc import Mapping
from typing import Any

from testbed.phy.schemes.contract import Demodulator, Modulator
from testbed.phy.schemes.ofdm import OfdmDemodulator
from testbed.phy.schemes.ofdm_grid import OfdmGrid
from testbed.phy.schemes.otfs import OtfsDemodulator
from testbed.phy.schemes.otfs_grid import OtfsGrid
from testbed.phy.settings import FrameSettings, ReceiverSettings


def modulator_for(frame: FrameSettings) -> Modulator:
    return OfdmGrid.of(frame) if frame.scheme == "ofdm" else OtfsGrid.of(frame)


def demodulator_for(
    frame: FrameSettings, receiver: ReceiverSettings, options: Mapping[str, Any] | None = None
) -> Demodulator:
    """``options`` reach the estimator."""
    if frame.scheme == "ofdm":
        return OfdmDemodulator(OfdmGrid.of(frame), frame, receiver, options)
    return OtfsDemodulator(OtfsGrid.of(frame), frame, receiver, options)
