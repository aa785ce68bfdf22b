"""``run``, ``transmit``, ``receive`` and ``inspect``: signals, sent and recorded."""

import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO, TextIO

import typer

from drivers.base.errors import InputError
from testbed.cli import options
from testbed.cli.console import DRAWING, ON_A_BENCH, WITH_DEVICES, Call, command, progress_bar
from testbed.cli.options import option
from testbed.jobs.events import report_progress, warn

if TYPE_CHECKING:
    from drivers.files.recording import Recording
    from testbed.link.result import Result


_PIPE = Path("-")
_WINDOW_SAMPLES = 1 << 18  # Read at a time, so that a file of any size fits the memory.


@dataclass(frozen=True)
class _Verdict:
    """What becomes of a result. Its options are checked before any work starts."""

    call: Call
    plot_path: Path | None
    max_ber: float | None
    max_lost_frames: int | None

    def __post_init__(self) -> None:
        from testbed.report.plot import check_plot_path

        if self.max_ber is not None and not 0 <= self.max_ber <= 1:
            raise InputError(f"--max-ber {self.max_ber} is no error rate. Give one from 0 to 1.")
        if self.max_lost_frames is not None and self.max_lost_frames < 0:
            raise InputError("--max-lost-frames cannot be negative. Give 0 to allow no loss.")
        if self.plot_path:
            check_plot_path(self.plot_path)
        self.call.look_if(self.plot_path, "Add --plot FILE.")

    def deliver(self, result: "Result") -> None:
        from testbed.cli.summaries import result_summary
        from testbed.report.plot import plot

        self.call.show(result.to_dict(), result_summary(result))
        has_failed = not result.frames_found or not getattr(result, "complete", True)
        warn(result.warnings[has_failed:])  # The first is then the error.
        if self.plot_path:
            plot(result, self.plot_path, style=self.call.styles, labels=self.call.look().labels)
        result.check(max_ber=self.max_ber, max_lost_frames=self.max_lost_frames)


@command(*DRAWING, *WITH_DEVICES)
def run(
    call: Call,
    bench: options.BenchName = "sim",
    frames: options.Frames = None,
    out: Annotated[
        Path | None, option("--out", "DIR", "Keep the captures and results in a new folder.")
    ] = None,
    plot: options.PlotPath = None,
    max_ber: options.MaxBer = None,
    max_lost_frames: options.MaxLostFrames = None,
    stages: Annotated[
        bool, typer.Option("--stages", help="Show what each stage of the receiver is worth in dB.")
    ] = False,
    reference: options.Reference = None,
    dry_run: Annotated[
        bool,
        typer.Option("--dry-run", help="Print the plan, voltages and currents. Change nothing."),
    ] = False,
) -> None:
    """Send known frames, receive them and score them."""
    from testbed.bench.load import resolve
    from testbed.cli.summaries import dry_run_summary
    from testbed.jobs.dry_run import dry_run as plan_run
    from testbed.jobs.run import run

    loaded = resolve(call.bench(bench), reference=reference)
    verdict = _Verdict(call, plot, max_ber, max_lost_frames)
    if dry_run:
        planned = plan_run(resolve(loaded, frames=frames, seed=call.seed), call.via)
        call.show(asdict(planned), dry_run_summary(planned, loaded.frame))
        return
    with progress_bar("Running"):
        result = run(loaded, frames=frames, seed=call.seed, via=call.via, out=out, stages=stages)
    verdict.deliver(result)


@command(*ON_A_BENCH)
def transmit(
    call: Call,
    bench: options.BenchName,
    out: Annotated[
        Path | None,
        option(
            "--out",
            "FILE",
            "The file to write: .wav, .csv, .mat, .npy, .sigmf, .sigmf-meta, .f32 or .cfile. "
            "Or -, for raw PCM on standard output.",
        ),
    ] = None,
    frames: options.Frames = None,
    send: Annotated[
        Path | None, option("--send", "FILE", "Carry this file in place of test frames.")
    ] = None,
    play: Annotated[
        bool, typer.Option("--play", help="Play it on the bench's output, and record nothing.")
    ] = False,
    repeat: Annotated[
        bool, typer.Option("--repeat", help="Play or pipe it again and again, until stopped.")
    ] = False,
    pcm: options.PcmFormat = None,
    rate: Annotated[str | None, option("--rate", "HZ", "A pipe's sample rate.")] = None,
    channel_count: options.ChannelCount = None,
    part: options.Part = None,
) -> None:
    """Write the waveform to a file or a pipe, or play it."""
    from testbed.bench.load import resolve
    from testbed.cli.summaries import transmission_summary
    from testbed.link.transmit import read_to_send, transmit

    pipe = _binary(call.stdout, "output") if out == _PIPE else None
    if pipe:
        call.stdout = sys.stderr  # The samples have taken the summary's place.
    loaded = call.bench(bench)
    layout = options.pcm_from(pcm, options.choices_from(rate).rate_hz, channel_count)
    if pipe or (play and out is None):
        from testbed.cli import live_commands
        from testbed.jobs.live import Broadcaster

        if part:
            raise InputError("--part is for GNU Radio's raw files. Leave it out to play or pipe.")
        options.warn_of_idle_via(call.via if pipe else None, "A pipe")
        loaded, content = resolve(loaded, frames=frames, seed=call.seed), read_to_send(send, frames)
        sender = Broadcaster(loaded, content, repeat=repeat, via=call.via, pipe=pipe, pcm=layout)
        live_commands.play(call, loaded, sender)
        return
    if out is None or play:
        raise InputError("Give either --out FILE to write the waveform, or --play to play it.")
    if repeat or layout:
        raise InputError(
            "--repeat, --pcm, --rate and --channel-count are for --play or `--out -`. A file is "
            "written once, at the rate of waveform.sample_rate_hz."
        )
    options.warn_of_idle_via(call.via, "transmit")
    with progress_bar("Writing"):
        sent = transmit(
            loaded,
            out,
            frames=frames,
            seed=call.seed,
            progress=report_progress,
            send=send,
            part=part,
        )
    call.show(asdict(sent), transmission_summary(sent, loaded.frame, out))
    warn(sent.warnings)


@command(*DRAWING, *ON_A_BENCH)
def receive(
    call: Call,
    bench: options.BenchName,
    captures: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[CAPTURE]...",
            help="Recordings of one transmission. Or -, to listen to raw PCM on standard input.",
        ),
    ] = None,
    listen: Annotated[
        bool, typer.Option("--listen", help="Decode the bench's input live, until stopped.")
    ] = False,
    duration_s: Annotated[
        float | None, option("--duration", "S", "Stop listening after so many seconds.")
    ] = None,
    save: Annotated[
        Path | None, option("--save", "FILE", "Keep the file that the recordings carry.")
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Let --save replace another file of that name.")
    ] = False,
    rate: options.Rate = None,
    channels: options.Channels = None,
    variable: options.Variable = None,
    part: options.Part = None,
    pcm: options.PcmFormat = None,
    channel_count: options.ChannelCount = None,
    workers: options.Workers = None,
    plot: options.PlotPath = None,
    max_ber: options.MaxBer = None,
    max_lost_frames: options.MaxLostFrames = None,
) -> None:
    """Decode a recording or listen live. Save the file, or score the frames of --seed."""
    from testbed.bench.load import resolve
    from testbed.link.receive import receive

    loaded = call.bench(bench)
    verdict = _Verdict(call, plot, max_ber, max_lost_frames)
    choices = options.choices_from(rate, channels, variable, part)
    if captures == [_PIPE] or (listen and not captures):
        from testbed.cli import live_commands
        from testbed.jobs.live import Listener

        if variable or part or workers:
            raise InputError(
                "--variable, --part and --workers are for files. Leave them out to listen."
            )
        options.warn_of_idle_via(call.via if captures else None, "A pipe")
        listener = Listener(
            resolve(loaded, seed=call.seed),
            duration_s=duration_s,
            save=save,
            force=force,
            via=call.via,
            pipe=_binary(sys.stdin, "input") if captures else None,
            pcm=options.pcm_from(pcm, choices.rate_hz, channel_count),
            channels=choices.channels,
        )
        verdict.deliver(live_commands.listen(call, listener, saves=save is not None))
        return
    if not captures or listen or _PIPE in captures:
        raise InputError("Give one of these: recordings, --listen, or - for standard input.")
    if (duration_s, pcm, channel_count) != (None, None, None):
        raise InputError(
            "--duration, --pcm and --channel-count are for --listen or `-`, not files."
        )
    options.warn_of_idle_via(call.via, "receive")
    with progress_bar("Decoding"):
        result = receive(
            loaded,
            *captures,
            seed=call.seed,
            progress=report_progress,
            save=save,
            force=force,
            workers=workers,
            **asdict(choices),
        )
    verdict.deliver(result)


@command("as_json")
def inspect(
    call: Call,
    capture: Annotated[
        Path, typer.Argument(metavar="CAPTURE", help="A scope export, recording or array file.")
    ],
    rate: options.Rate = None,
    channels: options.Channels = None,
    variable: options.Variable = None,
    part: options.Part = None,
) -> None:
    """Say what a waveform file holds."""
    from drivers.files.formats import read_recording

    facts = _recording_facts(
        read_recording(capture, options.choices_from(rate, channels, variable, part))
    )
    call.show(facts, _recording_summary(facts))


def _recording_facts(recording: "Recording") -> dict[str, Any]:
    import numpy as np

    from drivers.base.units import significant

    def listed(values: Any) -> Any:
        """With the digits that a float32 has, not those of its exact value."""
        return np.asarray(values).astype(str).astype(float).tolist()

    capture = recording.capture
    n_channels, n_samples = capture.shape
    starts = range(0, n_samples, _WINDOW_SAMPLES)
    windows = (capture.read(start, start + _WINDOW_SAMPLES) for start in starts)
    extremes = np.array([(window.min(axis=1), window.max(axis=1)) for window in windows])
    return {
        "format": recording.format,
        "sample_rate_hz": significant(capture.sample_rate_hz, 12),
        "channel_count": n_channels,
        "sample_count": n_samples,
        "duration_s": significant(n_samples / capture.sample_rate_hz, 12),
        "unit": capture.unit,
        "channel_names": list(recording.channel_names or [""] * n_channels),
        "first_values_v": listed(capture.read(0, 3)),
        "last_value_v": listed(capture.read(n_samples - 1, n_samples)[:, 0]),
        "lowest_v": listed(extremes[:, 0].min(axis=0)),
        "highest_v": listed(extremes[:, 1].max(axis=0)),
    }


def _recording_summary(facts: dict[str, Any]) -> str:
    from drivers.base.units import format_quantity

    unit = "V" if facts["unit"] == "V" else "of full scale"
    lines = [
        f"{facts['format']}: {facts['channel_count']} channel(s) of {facts['sample_count']:,} "
        f"samples at {facts['sample_rate_hz']:.9g} Sa/s, "
        + format_quantity(facts["duration_s"], "s")
    ]
    for index, name in enumerate(facts["channel_names"]):
        firsts = ", ".join(f"{value:.6g}" for value in facts["first_values_v"][index])
        lines.append(
            f"Channel {index + 1}{f' {name!r}' if name else ''}: {facts['lowest_v'][index]:.6g} to "
            f"{facts['highest_v'][index]:.6g} {unit}; "
            f"{firsts} ... {facts['last_value_v'][index]:.6g}"
        )
    return "\n".join(lines)


def _binary(stream: TextIO | None, name: str) -> BinaryIO:
    if stream is None:
        raise InputError(f"`-` stands for standard {name}, which is closed. Add a pipe.")
    return stream.buffer
