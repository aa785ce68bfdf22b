"""The bench file's sections on the frame, the waveform and the receiver."""

import math
import zlib
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import Discriminator, Field, PlainValidator, Tag, field_validator, model_validator

from drivers.base.arrays import Real
from drivers.base.plugins import Plugin, is_built_in, load_plugin, plugin_names
from drivers.base.settings import Settings
from drivers.base.units import Count, Decibels, Hertz, Number, Seconds
from drivers.signals import MAX_LEDS
from testbed.phy.constellations import MODULATIONS, Constellation, modulation_named
from testbed.phy.fec.coding import code_named, payload_bits
from testbed.phy.header import FIELD_BITS, HEADER_CHIPS
from testbed.phy.schemes.naming import SchemeName
from testbed.phy.windows import Window

if TYPE_CHECKING:
    from testbed.phy.schemes.contract import Modem

MAX_FRAME_CHIPS = 1 << 22  # For all LEDs or all photodiodes together.
LOWEST_RATE_HZ, HIGHEST_RATE_HZ = 100, 1e11  # Of the symbols.
_MAX_PREAMBLE_CHIPS = 8192
_MAX_UNKNOWNS = 2048  # The side of the largest matrix that the receiver will invert.
_MOST_GAINS = 129  # Of a spectrum. Its filter follows no finer detail.
_MAX_PILOT_FIT = 1 << 25  # Pilots times unknown taps.


def _depth(table: object) -> str:
    """As a tag. Messages leave out what stands in brackets."""
    rows = table if isinstance(table, list | tuple) else ()
    return "[[]]" if any(isinstance(row, list | tuple) for row in rows) else "[]"


_Value = TypeVar("_Value")
Table = Annotated[
    Annotated[tuple[_Value, ...], Tag("[]")]
    | Annotated[tuple[tuple[_Value, ...], ...], Tag("[[]]")],
    Discriminator(_depth),
]
"""One list that all LEDs share, or one for each."""

Rows = tuple[tuple[float, ...], ...]


def table_rows(table: tuple[Any, ...] | None) -> Rows:
    """A ``Table``'s lists. One that all LEDs share is one row."""
    if table is None:
        return ()
    return table if _depth(table) == "[[]]" else (table,)


class FrameSettings(Settings):
    """The frame on the air. Sender and receiver must agree on it."""

    # Looking it up would hash a loading's thousands of values. A slot is left out of copies.
    __slots__ = ("_own_modem",)
    if TYPE_CHECKING:
        _own_modem: "Modem"

    scheme: Plugin = "otfs"
    """otfs, ofdm, dft-s-ofdm, aco-ofdm, pam, or a plug-in."""
    modulation: str = "bpsk"
    """bpsk, qpsk, or 8qam, 16qam, 32qam ... 65536qam. For pam also ook, 4pam, 8pam or 16pam.
    One for each LED is a list, or names between slashes: 64qam/qpsk."""
    code: Annotated[str, PlainValidator(code_named)] = "none"
    """none, crc (finds errors), or an LDPC rate: 1/2, 2/3, 3/4, 5/6, 0.9, 0.95, 0.97, 0.985.
    The strongest are long-0.33 to long-0.98, in steps of 0.005."""
    n_leds: Count = Field(2, ge=1, le=MAX_LEDS)
    """Nt. Each LED sends its own data."""
    n_photodiodes: Count = Field(2, ge=1, le=MAX_LEDS)
    """Nr. Separating the LEDs takes at least Nt."""
    chip_rate_hz: Hertz = Field(15.36e6, ge=LOWEST_RATE_HZ, le=HIGHEST_RATE_HZ)
    """The symbol rate B. For OTFS and OFDM, M times the subcarrier spacing."""
    n_delay: Count = Field(64, ge=2, le=65536)
    """M: the block length, in symbol periods."""
    n_doppler: Count = Field(64, ge=6, le=1024)
    """N: the blocks in a frame. Even, so that the signal is real."""
    n_pilots: Count = Field(4, ge=1)
    """K2: pilot columns, out of N/2 - 1. The rest carry data."""
    pilot_spacing: Count | None = Field(None, ge=2)
    """For ofdm, in place of n_pilots: one cell in so many is a pilot."""
    pilot_power: Number = Field(0.25, gt=0, lt=0.5)
    """A pilot's power. A data symbol has 0.5 less this, as in the paper."""
    prefix_chips: Count = Field(16, ge=0)
    """L: each block's cyclic prefix, in symbol periods."""
    preamble_chips: Count | None = Field(None, ge=256, le=_MAX_PREAMBLE_CHIPS)
    """In symbol periods. Unset: 8 Nt L, and at least 256."""
    tx_window: Window = "rectangular"
    """Ptx: rectangular, tukey, sine, hamming, hann, or a list of M positive weights."""
    rx_window: Window = "rectangular"
    """Prx: the same choice."""
    rolloff: Number = Field(0.25, ge=0.02, le=1)
    """Of the root-raised-cosine shaping. The band ends at (1 + rolloff) B / 2."""
    subcarrier_bits: Table[Annotated[Count, Field(ge=0, le=len(MODULATIONS))]] | None = None
    """For ofdm: each subcarrier's bits, in one list or in one for each LED. See `loading`."""
    subcarrier_power_db: Table[Annotated[Decibels, Field(ge=-40, le=40)]] | None = None
    """Each subcarrier's relative power, listed likewise. Unset: all alike."""

    @field_validator("subcarrier_bits", "subcarrier_power_db", mode="before")
    @classmethod
    def _as_lists(cls, table: object) -> object:
        return table.tolist() if isinstance(table, np.ndarray) else table

    @field_validator("modulation", mode="before")
    @classmethod
    def _known_modulation(cls, names: object) -> object:
        if isinstance(names, list | tuple):
            return modulation_named([str(name) for name in names])
        return modulation_named(names.split("/")) if isinstance(names, str) else names

    @field_validator("scheme")
    @classmethod
    def _known_scheme(cls, name: str) -> str:
        if isinstance(name, SchemeName) and name.facts:
            return name
        if ":" not in name and name not in plugin_names("scheme"):
            names = ", ".join(plugin_names("scheme"))
            raise ValueError(f"choose from {names}, or name your own as module:Name")
        if is_built_in("scheme", name):
            return str(name)
        own = name if isinstance(name, SchemeName) else SchemeName.of(name, {}, [Path.cwd()])
        own.load()  # Now, since frames of two classes of one name must differ.
        return own

    @model_validator(mode="after")
    def _possible_grid(self) -> Self:
        for key, window in (("tx_window", self.tx_window), ("rx_window", self.rx_window)):
            if isinstance(window, tuple) and len(window) != self.n_delay:
                raise ValueError(
                    f"frame.{key} lists {len(window)} weights. "
                    f"Give one for each of the {self.n_delay} samples of frame.n_delay."
                )
        n_named = self.modulation.count("/") + 1
        if n_named not in (1, self.n_leds):
            raise ValueError(
                f"frame.modulation names {n_named} modulations, but frame.n_leds = {self.n_leds}. "
                "Give one for all LEDs, or one for each."
            )
        if n_named > 1 and isinstance(self.scheme, SchemeName):
            raise ValueError("A plug-in scheme's LEDs share one frame.modulation. Give only one.")
        _modem(self)  # It refuses what its scheme cannot serve.
        return self

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        if not self._shortest_preamble <= self.preamble_length <= _MAX_PREAMBLE_CHIPS:
            raise ValueError(
                f"{self.n_leds} LED(s) with frame.prefix_chips = {self.prefix_chips} need a "
                f"preamble of {self._shortest_preamble} symbol periods. Shorten the prefix, or "
                f"raise frame.preamble_chips (at most {_MAX_PREAMBLE_CHIPS})."
            )
        n_chips = self.frame_chips * max(self.n_leds, self.n_photodiodes)
        if n_chips > MAX_FRAME_CHIPS:
            raise ValueError(
                f"A frame would hold {n_chips} symbol periods over all channels, and the limit is "
                f"{MAX_FRAME_CHIPS}. Lower {self.size_keys}."
            )
        if not self.payload_bits:
            raise ValueError(
                f'A frame of {self.bits_per_frame} bits is too small for frame.code = "{self.code}"'
                f". Raise {self.size_keys}."
            )
        return self

    @property
    def modem(self) -> "Modem":
        """The scheme, set up for this frame."""
        try:
            return self._own_modem
        except AttributeError:
            object.__setattr__(self, "_own_modem", _modem(self))
            return self._own_modem

    @property
    def constellation(self) -> Constellation:
        return self.modem.constellation

    @property
    def reach_chips(self) -> int:
        """How far to each side of its strongest path a preamble measures the channel."""
        return max(self.prefix_chips, 8)

    @property
    def _shortest_preamble(self) -> int:
        return max(256, 8 * self.n_leds * self.reach_chips)

    @property
    def preamble_length(self) -> int:
        return self.preamble_chips or self._shortest_preamble

    @property
    def sync_chips(self) -> int:
        """The sync field: the preamble and the header, with which every frame opens."""
        return self.preamble_length + HEADER_CHIPS

    @property
    def frame_chips(self) -> int:
        return self.sync_chips + self.modem.payload_chips

    @property
    def size_keys(self) -> str:
        """What sets a frame's length, for advice."""
        if isinstance(self.scheme, SchemeName):
            return "the scheme's n_symbols and payload_chips"
        return "frame.n_delay or frame.n_doppler"

    @property
    def bits_per_frame(self) -> int:
        """On the air, with the code's and the CRC's."""
        return self.modem.n_bits

    @property
    def payload_bits(self) -> int:
        return payload_bits(self.code, self.bits_per_frame)

    @property
    def net_bit_rate(self) -> float:
        return self.payload_bits * self.chip_rate_hz / self.frame_chips

    @property
    def gross_bit_rate(self) -> float:
        """The symbols' bits at the symbol rate, as if there were no overhead and no code."""
        return self.modem.gross_bits_per_chip * self.chip_rate_hz

    @property
    def bandwidth_hz(self) -> float:
        return (1 + self.rolloff) * self.chip_rate_hz / 2

    @property
    def fingerprint(self) -> int:
        """A short hash of what the payload's meaning depends on. It is sent in the header."""
        n_pilots = self.modem.n_pilot_symbols // self.n_delay  # K2, unless a spacing overrules it.
        sizes = (self.n_leds, self.n_delay, self.n_doppler, n_pilots, self.prefix_chips)
        window = self.tx_window
        shape = window if isinstance(window, str) else ",".join(f"{w:.6f}" for w in window)
        # A plug-in's own fingerprint names its class, however its file was spelt.
        scheme = "" if isinstance(self.scheme, SchemeName) else self.scheme
        words = (scheme, self.modulation, *map(str, sizes), f"{self.pilot_power:.6f}", shape)
        text = " ".join(words if self.code == "none" else (*words, self.code))
        text += self.modem.fingerprint
        return zlib.crc32(text.encode()) % (1 << FIELD_BITS["layout"])


@lru_cache(maxsize=16)
def _modem(frame: FrameSettings) -> "Modem":
    if isinstance(frame.scheme, SchemeName):
        from testbed.phy.schemes.plugin import plugin_scheme  # It needs this module.

        return plugin_scheme(frame, frame.scheme)
    modem: Modem = load_plugin("scheme", frame.scheme)(frame, {})
    return modem


class WaveformSettings(Settings):
    """From baseband samples to the LEDs' drive. The receiver uses it only to undo clipping."""

    bias_db: Decibels = Field(7.0, ge=0.1, le=60)
    """The DC bias ratio, 10 log10(1 + k^2): the signal clips k x RMS below the bias current."""
    headroom: Number = Field(1.0, ge=0.1, le=100)
    """The upper clipping level's distance from the bias current, over the lower one's."""
    unipolar_hold: Literal["mean", "peak"] = "mean"
    """A unipolar scheme has its mean at the bias current, or spans both clipping levels (peak,
    for DC coupling)."""
    lead_in_s: Seconds = Field(0.0, ge=0, le=60)
    """Padding before the first frame, for a path that wakes slowly. At least 128 / B is sent."""
    tail_s: Seconds = Field(0.0, ge=0, le=60)
    """Padding after the last frame, likewise, for a player that stops early."""
    sample_rate_hz: Hertz | None = Field(None, gt=0)
    """For transmit and --via. Unset: the sound card's rate on an audio bench, else 4 B."""
    spectrum_db: Table[Annotated[Decibels, Field(ge=-40, le=40)]] | None = None
    """Gains at even steps from 0 to B / 2, or such a list for each LED. `tune` measures them."""
    calibration_file: str | None = Field(None, min_length=1)
    """A file from `calibrate`, which gives pre-emphasis and predistortion."""
    pre_emphasis: Number | None = Field(None, ge=0, le=1)
    """How much of the roll-off to undo: 0 none, 1 all. Unset: the best for the default receiver."""
    max_boost_db: Decibels = Field(12.0, ge=0, le=40)
    """The largest boost of pre-emphasis."""
    predistortion: bool = True
    """Linearise the LED, if there is a calibration."""

    @model_validator(mode="after")
    def _emphasis_has_one_source(self) -> Self:
        if not all(2 <= len(row) <= _MOST_GAINS for row in self.spectra_db):
            raise ValueError(f"Give waveform.spectrum_db from 2 to {_MOST_GAINS} gains for an LED.")
        if self.pre_emphasis and self.spectrum_db:
            raise ValueError(
                "waveform.spectrum_db and waveform.pre_emphasis would both shape the spectrum. "
                "Remove one of them."
            )
        if self.pre_emphasis and self.calibration_file is None:
            raise ValueError(
                "waveform.pre_emphasis needs the path's response. Run `vlc-testbed calibrate`, "
                "and name its file in waveform.calibration_file."
            )
        return self

    @property
    def spectra_db(self) -> list[Real]:
        """The lists of ``spectrum_db``."""
        return [np.array(row) for row in table_rows(self.spectrum_db or None)]

    @property
    def clip_levels(self) -> tuple[float, float]:
        """The lower and upper clip. The farther one is full scale."""
        return -1 / max(self.headroom, 1), min(self.headroom, 1)

    @property
    def rms(self) -> float:
        """The drive's RMS before clipping, as a share of full scale."""
        return -self.clip_levels[0] / math.sqrt(10 ** (self.bias_db / 10) - 1)


class ReceiverSettings(Settings):
    """How a capture is decoded. None of it changes what is sent."""

    estimator: Plugin = "dd-dbl"
    """lmmse, omp, focuss, dd-pbl, dd-dbl, dd-soft, a plug-in's name, or module:name."""
    equaliser: Plugin = "volterra-dfe"
    """For pam: ffe, dfe, volterra, volterra-dfe, a plug-in's name, or module:name."""
    equaliser_taps: Count | None = Field(None, ge=1, le=1024)
    """Its half-symbol-spaced taps for each photodiode. Unset: chosen from the training."""
    feedback_taps: Count | None = Field(None, ge=0, le=512)
    """Its decision-feedback taps. Unset: chosen, or none for ffe and volterra."""
    volterra_memory: Count | None = Field(None, ge=1, le=31)
    """The Volterra terms' memory, in symbols. Unset: chosen."""
    n_taps: Count | None = Field(None, ge=1)
    """The paper's M tau: the delays to estimate. Unset: frame.prefix_chips."""
    doppler_span: Count = Field(1, ge=1, le=255)
    """N nu: the Doppler bins around zero that paths may lie in. 1 suits a bench."""
    doppler_points: Count | None = Field(None, ge=1, le=255)
    """G nu: the grid's points across that span. Unset: one for each bin."""
    max_iterations: Count = Field(50, ge=1, le=10_000)
    """The most iterations of each EM loop."""
    tolerance: Number = Field(1e-6, ge=0)
    """The paper's epsilon: stop when the hyperparameters move by no more."""
    added_noise_snr_db: Decibels | None = Field(None, ge=-100, le=200)
    """Add white noise to the capture first, at this SNR for each photodiode."""
    remove_flicker: bool = True
    """Cancel interfering tones, such as flicker, dimming and hum."""
    undo_highpass: bool = True
    """Undo the path's AC coupling."""
    refine: bool = True
    """The iterative receiver. False gives the paper's, and switches off all the keys below."""
    track_gain: bool = True
    """Track a gain that changes within a frame."""
    track_paths: bool = True
    """Track each path, in frames in which they move."""
    max_cycles: Number = Field(3.0, ge=0.25, le=64)
    """The largest Doppler shift that is tracked, in cycles a frame."""
    remove_wander: bool = True
    """Correct baseline wander."""
    cancel_clipping: bool = True
    """Cancel the sender's clipping, at the levels of [waveform]."""
    cancel_curve: bool = True
    """Cancel the LED's nonlinearity, with memory."""
    detector: Literal["ep", "lmmse"] = "ep"
    """ep (expectation propagation) feeds soft decisions back. lmmse is the paper's."""
    refine_rounds: Count = Field(8, ge=1, le=100)
    """The most receiver iterations for each detector."""
    turbo_rounds: Count = Field(12, ge=0, le=100)
    """The most turbo iterations, with the LDPC decoder, for a frame that fails."""

    @property
    def n_doppler_points(self) -> int:
        return self.doppler_points or self.doppler_span

    def taps_for(self, frame: FrameSettings) -> int:
        return self.n_taps or max(frame.prefix_chips, 1)

    def check_against(self, frame: FrameSettings) -> None:
        """Raise ``ValueError`` unless this receiver can be built for the frame."""
        n_taps, n_points = self.taps_for(frame), self.n_doppler_points
        if n_taps > frame.n_delay:
            raise ValueError(
                f"receiver.n_taps = {n_taps} exceeds the block. Use {frame.n_delay} or fewer."
            )
        if self.doppler_span > frame.n_doppler:
            raise ValueError(
                f"receiver.doppler_span = {self.doppler_span} exceeds the frame's Doppler bins. "
                f"Use {frame.n_doppler} or fewer."
            )
        if n_points > 1 and self.doppler_span == 1:
            raise ValueError(
                f"receiver.doppler_points = {n_points} has no span to spread over. "
                "Raise receiver.doppler_span too."
            )
        n_unknowns = frame.n_leds * n_taps * min(n_points, 16)
        frame.modem.check_taps(n_taps)
        n_pilots = frame.modem.n_pilot_symbols
        if n_unknowns > _MAX_UNKNOWNS or n_unknowns * n_pilots > _MAX_PILOT_FIT:
            raise ValueError(
                f"Fitting {n_unknowns} unknowns to {n_pilots} pilots is past "
                "the limit. Lower receiver.n_taps, receiver.doppler_points or frame.n_pilots."
            )
        is_circulant = n_points == 1 and frame.tx_window == "rectangular"
        if not is_circulant and frame.n_leds * frame.n_delay > _MAX_UNKNOWNS:
            raise ValueError(
                "With a transmit window or a Doppler grid, frame.n_leds times frame.n_delay may "
                f"be at most {_MAX_UNKNOWNS}. Lower frame.n_delay."
            )
