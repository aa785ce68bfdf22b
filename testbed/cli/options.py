"""The arguments and options that commands share."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from drivers.files.recording import Choices
    from drivers.pipe import Pcm

_log = logging.getLogger(__name__)


def option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text)


BenchName = Annotated[
    str,
    typer.Argument(
        metavar="BENCH",
        help="A bench file, or a built-in bench: sim, audio, virtual, lab, gnuradio.",
    ),
]
Assignments = Annotated[
    list[str] | None, option("--set", "KEY=VALUE", "Change a bench key. May repeat.")
]
Seed = Annotated[int | None, option("--seed", "N", "Chooses the test bits and simulated noise.")]
Frames = Annotated[int | None, option("--frames", "N", "How many frames to send.")]
Reference = Annotated[
    bool | None,
    typer.Option(
        "--reference/--no-reference", help="Add known frames, to measure the estimator's NMSE."
    ),
]
Via = Annotated[
    str | None,
    typer.Option(
        "--via",
        metavar='"PROGRAM {tx} {rx}"',
        help="Use a program that reads the WAV {tx} and writes {rx}, in place of the backend.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of a summary.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the files that --out would write.")]
Debug = Annotated[bool, typer.Option("--debug", help="Show the traceback of an error.")]
Trace = Annotated[Path | None, option("--trace", "FILE", "Log all traffic with the instruments.")]
PlotPath = Annotated[
    Path | None, option("--plot", "FILE", "Draw constellation, channel and spectrum.")
]
Styles = Annotated[
    list[str] | None, option("--style", "NAME|FILE", "A Matplotlib style. May repeat.")
]
Labels = Annotated[
    list[str] | None, option("--label", "OLD=NEW", "Your words for a figure's. May repeat.")
]
Workers = Annotated[int | None, option("--workers", "N", "Processes. Default: one a core.")]
MaxBer = Annotated[float | None, option("--max-ber", "X", "Exit with 1 if the BER is higher.")]
MaxLostFrames = Annotated[
    int | None, option("--max-lost-frames", "N", "Exit with 1 if more frames are lost.")
]
Rate = Annotated[
    str | None, option("--rate", "HZ", "The file's sample rate, such as 100MHz or 1e8.")
]
Scale = Annotated[bool, typer.Option("--scale", help="Divide the waveform by its peak.")]
Channels = Annotated[
    str | None, option("--channels", "1,2", "The file's channels to use, counted from 1.")
]
PcmFormat = Annotated[
    str | None,
    option("--pcm", "FORMAT", "A pipe's samples: s16le (default), s24le, s32le, f32le or u8."),
]
ChannelCount = Annotated[
    int | None, option("--channel-count", "N", "A pipe's channels, if not the bench's number.")
]
Part = Annotated[
    str | None,
    option(
        "--part",
        "float|real|imag|both",
        "The signal in a raw GNU Radio file: its floats, or these parts of its complex samples.",
    ),
]
Variable = Annotated[
    list[str] | None,
    option("--variable", "NAME", "The samples in a MAT, NumPy or HDF5 file. May repeat."),
]


def choices_from(
    rate: str | None,
    channels: str | None = None,
    variables: list[str] | None = None,
    part: str | None = None,
) -> "Choices":
    from drivers.files.recording import Choices

    names = tuple(name.strip() for text in variables or () for name in text.split(","))
    return Choices.of(rate, channels, names, part)


def pcm_from(name: str | None, rate_hz: float | None, channel_count: int | None) -> "Pcm | None":
    from drivers.pipe import Pcm

    if (name, rate_hz, channel_count) == (None, None, None):
        return None
    return Pcm(
        format=Pcm.format if name is None else name, rate_hz=rate_hz, channel_count=channel_count
    )


def overrides(assignments: list[str] | None) -> dict[str, Any]:
    from testbed.bench.load import parse_assignment

    return dict(map(parse_assignment, assignments or ()))


def warn_of_idle_via(via: str | None, name: str) -> None:
    if via is not None:
        _log.warning("%s uses no backend, so the --via program is not run.", name)
