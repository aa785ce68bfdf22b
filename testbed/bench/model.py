"""The bench file as a whole. Each section belongs to the package that uses it."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PrivateAttr,
    StrictBool,
    StrictFloat,
    StrictInt,
    StrictStr,
    model_validator,
)

from drivers.audio.settings import AudioSettings
from drivers.auxiliary import AxisSettings, MeterSettings
from drivers.backend import Drive
from drivers.base.errors import InputError
from drivers.base.plugins import Plugin
from drivers.base.settings import OneOrMore, Settings
from drivers.base.units import Amperes, Count, Hertz, Seconds, VoltsPeakToPeak, significant
from drivers.gnuradio.settings import GnuRadioSettings
from drivers.lab.settings import LabSettings
from drivers.program import ViaSettings
from drivers.safety.led import OperatingPoint
from sim_backend.settings import SimSettings
from sim_backend.virtual import VirtualSettings
from testbed.bench.keys import MAX_POINTS, axes_of, flattened
from testbed.bench.plugins import with_scheme_bound
from testbed.phy.emulator import EmulatorSettings
from testbed.phy.framing import frames_with_references
from testbed.phy.settings import FrameSettings, ReceiverSettings, WaveformSettings

BENCH_FORMAT = 1
MAX_FRAMES = 4_000_000  # The header counts to 2**22.

BOTH_SWINGS = "drive.swing_a and drive.swing_vpp are two ways to give one amplitude. Remove one."

_Currents = OneOrMore[Annotated[Amperes, Field(ge=0, le=1e3)]]


class DriveSettings(Settings):
    """The LEDs' currents, for a backend that can set them."""

    bias_a: _Currents
    """The bias current: one value, or a list with one for each LED."""
    swing_a: _Currents | None = None
    """The peak modulation current, from the bias current to full scale. Or give swing_vpp."""
    swing_vpp: OneOrMore[Annotated[VoltsPeakToPeak, Field(ge=0, le=1e3)]] | None = None
    """The generator's peak-to-peak drive voltage. [lab.led.N] turns it into a current."""
    vpp_into: Literal["open-circuit", "50-ohm"] = "open-circuit"
    """The load that swing_vpp assumes: open-circuit, or 50-ohm for twice the current."""

    @model_validator(mode="after")
    def _one_swing(self) -> Self:
        if self.swing_a is not None and self.swing_vpp is not None:
            raise ValueError(BOTH_SWINGS)
        if self.swing_a is None and self.swing_vpp is None:
            raise ValueError("drive.swing_a is required, or drive.swing_vpp. Add one of them.")
        return self

    @property
    def lists(self) -> dict[str, tuple[float, ...]]:
        return {key: values for key, values in self if isinstance(values, tuple)}


class StoreSettings(Settings):
    """What a run folder keeps."""

    captures: bool = True
    """Keep the raw captures. Without them, the folder cannot be replayed."""


_Axes = Annotated[dict[str, list[Any]], BeforeValidator(axes_of)]


class SweepSettings(Settings):
    """What ``sweep`` does with this bench. Other commands leave it aside."""

    vary: _Axes = Field(default_factory=dict)
    """Bench keys, each with a list of values, or with text such as "0:5:20"."""
    manual: _Axes = Field(default_factory=dict)
    """What you change by hand when asked, such as distance_m, given in the same way."""
    repeats: Count = Field(1, ge=1, le=MAX_POINTS)
    """Passes over the grid."""
    shuffle: bool = False
    """Take the points in a random order, so that drift does not look like a trend."""
    warm_up_s: Seconds = Field(0.0, ge=0, le=86_400)
    """LED warm-up before the first point, and whenever they have been off."""
    settle_s: Seconds = Field(0.0, ge=0, le=86_400)
    """The wait at each point's bias current before measuring."""
    stop_errors: Count | None = Field(None, ge=1)
    """End a point once it has this many bit errors. Unset: send all its frames."""


class PlaySettings(Settings):
    """Your own waveform, which ``sweep`` plays instead of frames. Other commands leave it aside."""

    waveform_file: str | None = Field(None, min_length=1)
    """Real samples within ±1, in any file that `play` reads. Unset: the sweep sends frames."""
    rate_hz: Hertz | None = Field(None, gt=0)
    """Their rate. Unset: the file's own."""
    variables: OneOrMore[str] = ()
    """The arrays to play from a MAT, NumPy or HDF5 file that has several."""
    channels: OneOrMore[Count] = ()
    """The file's channels to play, counted from 1. Unset: all."""
    scale: bool = False
    """Divide the samples by their peak."""
    markers: bool = True
    """Surround them with known noise, for timing."""
    scorer: Plugin | None = None
    """module:name of a function from an AlignedPair to a number, or to a dict of numbers."""


class Bench(Settings):
    """Everything that decides an experiment. Make one with ``load_bench``."""

    format: Count = Field(BENCH_FORMAT, ge=1)
    """The version of this file's keys and defaults."""
    backend: Plugin = "sim"
    """sim, audio, lab, virtual, gnuradio, a plug-in's name, or module:name."""
    frames: Count = Field(10, ge=1, le=MAX_FRAMES)
    """How many frames to send, unless --frames says so."""
    seed: Count = Field(0, ge=0, lt=2**63)
    """Chooses the test bits and the simulator's noise, unless --seed does."""
    reference: bool = False
    """Also send known reference frames, to measure nmse_db."""
    frame: FrameSettings = FrameSettings()
    waveform: WaveformSettings = WaveformSettings()
    emulator: EmulatorSettings = EmulatorSettings()
    receiver: ReceiverSettings = ReceiverSettings()
    drive: DriveSettings | None = None
    sim: SimSettings = SimSettings()
    audio: AudioSettings = AudioSettings()
    lab: LabSettings = LabSettings()
    virtual: VirtualSettings = VirtualSettings()
    gnuradio: GnuRadioSettings = GnuRadioSettings()
    via: ViaSettings = ViaSettings()
    play: PlaySettings = PlaySettings()
    store: StoreSettings = StoreSettings()
    sweep: SweepSettings = SweepSettings()
    axes: dict[str, AxisSettings] = Field(default_factory=dict)
    meters: dict[str, MeterSettings] = Field(default_factory=dict)
    labels: dict[str, StrictBool | StrictInt | StrictFloat | StrictStr] = Field(
        default_factory=dict
    )
    """Your own notes on the set-up. They change no result."""
    plugins: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """A table [plugins.NAME] holds the settings of your own plug-in."""

    _folder: Path | None = PrivateAttr(None)  # The file's, where its plug-ins may lie.

    def __repr__(self) -> str:
        """The backend, and the keys that differ from their defaults."""
        changed = dict(flattened(self.model_dump(exclude_defaults=True, warnings=False)))
        changed.pop("backend", None)
        tables: dict[str, list[str]] = {}
        for key, value in changed.items():
            table, _, name = key.rpartition(".")
            tables.setdefault(table and f"[{table}] ", []).append(f"{name} = {value!r}")
        lines = [table + ", ".join(keys) for table, keys in tables.items()]
        return "\n  ".join([f"<Bench: {self.backend}", *lines]) + ">"

    __str__ = __repr__

    @model_validator(mode="before")
    @classmethod
    def _known_format_and_scheme(cls, values: Any) -> Any:
        version = values.get("format") if isinstance(values, dict) else None
        if isinstance(version, int) and version > BENCH_FORMAT:
            raise ValueError(
                f"This bench file has format {version}, and this vlc-testbed reads up to "
                f"{BENCH_FORMAT}. Install a newer vlc-testbed."
            )
        return with_scheme_bound(values)

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        if self.format > BENCH_FORMAT:
            raise ValueError(f"format must be a whole number up to {BENCH_FORMAT}.")
        for name in (*self.axes, *self.meters):
            if not re.fullmatch(r"[a-z][a-z0-9_]{0,39}", name) or name in Bench.model_fields:
                raise ValueError(
                    f"An axis or a meter cannot be named {name!r:.60}. Take up to 40 small "
                    "letters, digits and _ that are no bench key, as in distance_m or light_w."
                )
        self.receiver.check_against(self.frame)
        if frames_on_air(self) > MAX_FRAMES + 1:
            raise ValueError(f"With a reference, frames may be at most {MAX_FRAMES // 2}.")
        if self.emulator.is_on and self.emulator.n_paths > self.frame.n_delay:
            raise ValueError(
                f"emulator.n_paths = {self.emulator.n_paths} outlasts a block. Use "
                f"{self.frame.prefix_chips} or fewer, which the prefix covers."
            )
        is_coupled = self.backend == "audio" or (
            self.backend in ("lab", "virtual", "gnuradio")
            and any(led.wiring == "bias-tee" for led in self.lab.led.values())
        )
        if is_coupled and self.waveform.unipolar_hold == "peak" and self.frame.modem.is_unipolar:
            raise ValueError(
                'waveform.unipolar_hold = "peak" needs a DC-coupled LED. A sound card or a bias '
                "tee would lift the waveform until its mean is the bias current, and its peaks "
                'past full scale. Use "mean", with a lower bias current and a higher '
                "waveform.headroom."
            )
        for key, currents in self.drive.lists.items() if self.drive else ():
            if len(currents) not in (1, self.frame.n_leds):
                kind = "voltages" if key == "swing_vpp" else "currents"
                raise ValueError(
                    f"drive.{key} lists {len(currents)} {kind}. Give one, or one for each of "
                    f"the {self.frame.n_leds} LEDs."
                )
        if self.drive and self.drive.swing_vpp and (cause := _lacks_volts(self, self.frame.n_leds)):
            raise ValueError(cause)
        if len(self.waveform.spectra_db) not in (0, 1, self.frame.n_leds):
            raise ValueError(
                f"waveform.spectrum_db holds {len(self.waveform.spectra_db)} lists. Give "
                f"one, or one for each of the {self.frame.n_leds} LEDs."
            )
        return self


def _lacks_volts(bench: Bench, n_leds: int) -> str:
    """Why a swing in volts would mean nothing here; or nothing. A model takes a lab's wiring."""
    if bench.backend not in ("lab", "virtual", "sim") and bench.sim.calibration is None:
        cause = f"backend = {bench.backend!r} has no volts"
        return f"drive.swing_vpp cannot be used: {cause}. Give drive.swing_a, if it sets currents."
    missing = [
        f"lab.led.{n}.{key}"
        for n in range(1, n_leds + 1)
        for key in bench.lab.wired_led(n).missing_wiring()
    ]
    if not missing:
        return ""
    return (
        "drive.swing_vpp cannot be used: this bench has no volts until it says how they become a "
        f"current. Add {', '.join(missing)}, or give drive.swing_a."
    )


def drive_of(bench: Bench, n_leds: int) -> Drive | None:
    """The first LEDs' currents, whichever way the swing is given, with its volts if it has any."""
    if bench.drive is None:
        return None
    each = {k: v * n_leds if len(v) == 1 else v[:n_leds] for k, v in bench.drive.lists.items()}
    if min(map(len, each.values())) < n_leds:
        raise InputError(
            f"The waveform has {n_leds} channels, and [drive] lists the currents of "
            f"{bench.frame.n_leds} LEDs. List them all, or choose some channels with --channels."
        )
    if cause := _lacks_volts(bench, n_leds):
        if "swing_vpp" in each:
            raise InputError(cause)
        return Drive(**each)
    peak_v = 1.0 if bench.drive.vpp_into == "50-ohm" else 0.5  # Into an open circuit, for 1 Vpp.
    amps = [
        peak_v * OperatingPoint(n, bench.lab.wired_led(n), 0, 0).amps_per_volt
        for n in range(1, n_leds + 1)
    ]
    if "swing_vpp" in each:
        each["swing_a"] = tuple(_tidy(v * a) for v, a in zip(each["swing_vpp"], amps, strict=True))
    else:
        each["swing_vpp"] = tuple(_tidy(i / a) for i, a in zip(each["swing_a"], amps, strict=True))
    return Drive(**each)


def _tidy(value: float) -> float:
    return significant(value, 12)


def frames_on_air(bench: Bench) -> int:
    """With the reference frames. A frame's number counts them too."""
    return frames_with_references(bench.frames) if bench.reference else bench.frames


def plays_own_waveform(bench: Bench, axes: Iterable[str] = ()) -> bool:
    """Whether a sweep with these varied keys plays ``[play]``, and not frames."""
    return bench.play != PlaySettings() or any(key.split(".")[0] == "play" for key in axes)
