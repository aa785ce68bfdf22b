"""``equalise``: an equaliser on the sent and received arrays that a lab already has."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from drivers.base.errors import InputError
from testbed.cli import options
from testbed.cli.console import Call, command, progress_bar
from testbed.cli.options import option
from testbed.jobs.events import warn

if TYPE_CHECKING:
    from testbed.jobs.equalise.job import Equalisation

_SIZE_KEYS = {
    "receiver.equaliser_taps": "taps",
    "receiver.feedback_taps": "feedback_taps",
    "receiver.volterra_memory": "volterra_memory",
}


@command("assignments", "as_json")
def equalise(
    call: Call,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A MAT, NPZ, HDF5 or CSV file with both arrays.")
    ],
    sent: Annotated[str, option("--sent", "NAME", "The PAM symbols: one value each, any scale.")],
    received: Annotated[str, option("--received", "NAME", "Their recording, at any delay.")],
    equaliser: Annotated[
        str, option("--equaliser", "E", "ffe, dfe, volterra, volterra-dfe, or a plug-in.")
    ],
    train: Annotated[
        int, option("--train", "N", "Train on the first N symbols. The rest are scored.")
    ],
    samples_per_symbol: Annotated[
        float, option("--samples-per-symbol", "K", "Of the recording. It need not be whole.")
    ] = 1,
    ideal_feedback: Annotated[
        bool,
        typer.Option(
            "--ideal-feedback", help="Feed the true symbols back: a bound, and no real receiver."
        ),
    ] = False,
    out: Annotated[
        Path | None, option("--out", "FILE", "Keep the scored symbols: .npz, .mat or .h5.")
    ] = None,
    force: options.Force = False,
) -> None:
    """Train an equaliser on a PAM capture of your own, and score it.

    Its sizes are chosen from the training, unless --set gives receiver.equaliser_taps,
    receiver.feedback_taps or receiver.volterra_memory.
    """
    from drivers.files.arrays import FORMAT_KEY, FORMAT_VERSION
    from drivers.files.formats import check_arrays_path, write_arrays
    from testbed.jobs.equalise.inputs import read_pair
    from testbed.jobs.equalise.job import equalise

    keys = _keys(options.overrides(call.assignments), equaliser)
    if out:
        check_arrays_path(out, force=force)
        if out.exists() and file.exists() and out.samefile(file):
            raise InputError(f"--out would replace the capture {file}. Choose another name.")
    with progress_bar("Equalising"):
        result = equalise(
            *read_pair(file, sent, received),
            equaliser=equaliser,
            train=train,
            samples_per_symbol=samples_per_symbol,
            ideal_feedback=ideal_feedback,
            **keys,
        )
    if out:
        arrays = {"symbols": result.symbols, "sent": result.sent}
        write_arrays(
            out, arrays | {"first_scored": result.first_scored, FORMAT_KEY: FORMAT_VERSION}
        )
    call.show(result.to_dict(), _summary(result))
    warn(result.warnings)


def _keys(overrides: dict[str, Any], equaliser: str) -> dict[str, Any]:
    """The bench keys that mean something without a bench, as the job's arguments."""
    from drivers.base.plugins import short_name

    own = f"plugins.{short_name(equaliser)}."
    if others := [key for key in overrides if key not in _SIZE_KEYS and not key.startswith(own)]:
        raise InputError(
            f"equalise has no use for {others[0]}. With --set, give {', '.join(_SIZE_KEYS)} or "
            f"{own}KEY."
        )
    sizes = {name: overrides.pop(key, None) for key, name in _SIZE_KEYS.items()}
    return sizes | {"options": {key.removeprefix(own): value for key, value in overrides.items()}}


def _summary(result: "Equalisation") -> str:
    from testbed.cli.summaries import ber_text, labelled_lines

    sizes = [
        f"{result.taps} tap(s) at {result.samples_per_symbol} a symbol" * bool(result.taps),
        f"{result.feedback_taps} feedback tap(s)" * bool(result.feedback_taps),
        f"Volterra memory {result.volterra_memory}" * bool(result.volterra_memory),
    ]
    ber = ber_text(result)
    if result.bit_errors:
        ber += f" ({result.ber_low:.2e} to {result.ber_high:.2e} with 95% confidence)"
    bound = [("BOUND", "the feedback had the true symbols, which no receiver has")]
    counts = f"{result.symbols_trained:,} trained on, {result.symbols_scored:,} scored"
    return labelled_lines(
        [
            ("Equaliser", ", ".join(filter(None, [result.equaliser, *sizes]))),
            *bound * result.ideal_feedback,
            ("Symbols", f"{result.level_count}-PAM, {counts}"),
            ("Found", f"{result.delay_samples:,} samples late, clock {result.clock_ppm:+.1f} ppm"),
            ("Errors", f"{result.bit_errors:,} in {result.bits:,} bits, {ber}"),
            ("SER", f"{result.ser:.2e}"),
            ("SNR", f"{result.snr_db:.2f} dB after equalising"),
        ]
    )
