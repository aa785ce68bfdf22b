"""The ``vlc-testbed`` program. Each command imports its work late, so ``--help`` is instant."""

import io
import sys
from typing import Annotated

import typer

import testbed
from testbed.cli import (
    bench_commands,
    console,
    equalise_command,
    link_commands,
    measure_commands,
    panel_command,
    paper_command,
    play_command,
    sweep_commands,
)

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None)
for _command in (
    bench_commands.init,
    panel_command.panel,
    bench_commands.verify,
    link_commands.run,
    link_commands.transmit,
    link_commands.receive,
    equalise_command.equalise,
    play_command.play,
    measure_commands.monitor,
    sweep_commands.sweep,
    sweep_commands.replay,
    sweep_commands.report,
    sweep_commands.export,
    measure_commands.calibrate,
    link_commands.inspect,
    measure_commands.channel,
    measure_commands.doctor,
    measure_commands.tune,
    measure_commands.loading,
    bench_commands.off,
    bench_commands.devices,
    bench_commands.virtual_bench,
    bench_commands.flowgraphs,
    paper_command.paper,
):
    app.command()(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"vlc-testbed {testbed.__version__}", flush=True)
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """A visible-light link on a simulator, a sound card, lab instruments or your own program."""


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A device's name may not fit a cp1252 console.
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="vlc-testbed")
    except OSError as error:  # From --help or --version. A command reports its own.
        console.discard(sys.stdout)
        sys.exit(f"Error: {console.unwritten(error)}")
