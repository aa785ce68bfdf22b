"""``play``: a lab's own waveform."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli import options
from testbed.cli.console import WITH_DEVICES, Call, command, progress_bar
from testbed.cli.options import option

if TYPE_CHECKING:
    from testbed.link.pair import AlignedPair


@command(*WITH_DEVICES)
def play(
    call: Call,
    bench: options.BenchName,
    waveform: Annotated[
        Path, typer.Argument(metavar="WAVEFORM", help="Real samples within ±1, in any known file.")
    ],
    out: Annotated[Path, option("--out", "FILE", "Ends in .npz, .mat or .h5.")],
    rate: options.Rate = None,
    channels: options.Channels = None,
    variable: options.Variable = None,
    part: options.Part = None,
    scale: options.Scale = False,
    raw: Annotated[bool, typer.Option("--raw", help="Keep the capture as recorded, too.")] = False,
    markers: Annotated[
        bool,
        typer.Option("--markers/--no-markers", help="Surround it with known noise, for timing."),
    ] = True,
    force: options.Force = False,
) -> None:
    """Play your own samples, and save the capture aligned with them."""
    from testbed.jobs.play import play

    loaded = call.bench(bench)
    choices = asdict(options.choices_from(rate, channels, variable, part))
    with progress_bar("Playing"):
        pair = play(
            loaded,
            waveform,
            scale=scale,
            raw=raw,
            markers=markers,
            seed=call.seed,
            via=call.via,
            out=out,
            force=force,
            **choices,
        )
    call.show({**pair.to_dict(), "file": str(out)}, _summary(pair, out))


def _summary(pair: "AlignedPair", out: Path) -> str:
    from drivers.base.units import format_quantity
    from testbed.cli.summaries import labelled_lines

    sent = (
        f"{pair.sent.shape[1]:,} samples at {format_quantity(pair.sample_rate_hz, 'Sa/s')}, "
        f"{len(pair.sent)} LED(s) to {len(pair.received)} photodiode(s)"
    )
    error = pair.timing_error_samples
    timing = f"by the {pair.timed_by}" + (f", to within {error:.1g} samples" if error else "")
    rows = [("Played", sent), ("Aligned", timing), ("Clock", f"{pair.clock_ppm:+.1f} ppm")]
    if pair.joined_at is not None:
        rows.append(("Loop", f"two turns were joined at sample {pair.joined_at:,}"))
    if inverted := [str(n) for n, is_inverted in enumerate(pair.inverted, 1) if is_inverted]:
        rows.append(("Polarity", f"inverted on photodiode {', '.join(inverted)}, and left so"))
    if pair.sndr_db is not None:
        rows.append(("SNDR", f"{pair.sndr_db:.1f} dB"))
    return labelled_lines([*rows, ("Wrote", str(out))])
