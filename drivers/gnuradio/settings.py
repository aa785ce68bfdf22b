"""The ``[gnuradio]`` section of a bench file."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field

from drivers.base.settings import Settings
from drivers.base.units import Hertz, Number, Seconds, Volts


def _tcp_address(text: str) -> str:
    match = re.fullmatch(r"tcp://[A-Za-z0-9][A-Za-z0-9.-]*:([0-9]{1,5})", text)
    if not (match and 0 < int(match[1]) < 2**16):
        raise ValueError("expected tcp://HOST:PORT, such as tcp://127.0.0.1:5600")
    return text


_Address = Annotated[str, AfterValidator(_tcp_address)]


class GnuRadioSettings(Settings):
    """A running GNU Radio flowgraph. `vlc-testbed flowgraphs FOLDER` writes two to start from."""

    play_address: _Address = "tcp://127.0.0.1:5600"
    """Where its Player block listens."""
    record_address: _Address = "tcp://127.0.0.1:5601"
    """Where its Recorder block listens."""
    sample_rate_hz: Hertz = Field(1e6, ge=1e3, le=1e9)
    """The rate of both. A flowgraph at any other is refused."""
    full_scale_v: Volts | None = Field(None, gt=0, le=100)
    """Required with [drive]: the output for a sample of 1, measured into an open circuit."""
    amplitude: Number | None = Field(None, gt=0, le=1)
    """In place of [drive], with no LED limit checked: the peaks' share of full scale."""
    record_after_s: Seconds = Field(0.1, ge=0, le=10)
    """How long to record after playback. It must cover the delay from output to input."""
    timeout_s: Seconds = Field(3.0, gt=0, le=3600)
    """How long the flowgraph may stay silent."""
