"""The bench itself: ``init``, ``devices``, ``verify``, ``off`` and what stands in for one."""

import time
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from drivers.base.errors import BackendError, InputError
from drivers.terminal import ask_at_terminal
from testbed.cli import options
from testbed.cli.console import ON_A_BENCH, WITH_DEVICES, Call, command, paragraph
from testbed.cli.options import option

if TYPE_CHECKING:
    from testbed.jobs.verify.checks import Check


_VERDICTS = {True: "holds", False: "FAILS", None: "unknown"}


@command()
def init(
    call: Call,
    name: Annotated[
        str,
        typer.Argument(
            metavar="NAME", help="A built-in bench: sim, audio, virtual, lab, gnuradio."
        ),
    ] = "sim",
    every_key: Annotated[
        bool, typer.Option("--all", help="Print every key, and not only those for first light.")
    ] = False,
) -> None:
    """Print a commented bench file to start from."""
    from testbed.bench.render import bench_template

    call.show({}, bench_template(name, every_key=every_key).rstrip())


@command()
def flowgraphs(
    call: Call,
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to put them.")],
    force: Annotated[bool, typer.Option("--force", help="Replace files of those names.")] = False,
) -> None:
    """Write the GNU Radio flowgraphs: one for a USRP, and one that needs no hardware."""
    from drivers.gnuradio.shipping import write_flowgraphs

    names = ", ".join(write_flowgraphs(folder, force=force))
    call.show(
        {},
        f"Wrote to {folder}: {names}\n"
        "Run channel_model.py or usrp.py with GNU Radio's own Python, or open a .grc file in "
        "GNU Radio Companion.\nThen, beside it: vlc-testbed run gnuradio",
    )


@command("as_json")
def devices(call: Call) -> None:
    """List the sound devices."""
    from drivers.audio.devices import list_devices
    from testbed.cli.summaries import devices_summary

    found = list_devices()
    call.show({"devices": [asdict(device) for device in found]}, devices_summary(found))


@command(*WITH_DEVICES)
def verify(
    call: Call,
    bench: options.BenchName,
    yes: Annotated[bool, typer.Option("--yes", help="The cable is in place: do not ask.")] = False,
    out: Annotated[
        Path | None, option("--out", "FILE", "A new file for the findings and the traffic.")
    ] = None,
) -> None:
    """Check what the drivers assume of your instruments, through a cable in the LED's place."""
    from testbed.jobs.verify.job import PUT_BACK, verify

    if call.via is not None:
        raise InputError(
            "verify checks our instrument drivers, and a --via program uses none. "
            "`doctor --via` examines such a path."
        )
    loaded = call.bench(bench)
    asked: list[str] = []  # Nothing, if the instruments are virtual.

    def ask(question: str) -> None:
        asked.append(question)
        if not yes:
            ask_at_terminal(question)

    found = verify(loaded, seed=call.seed, out=out, ask=ask)
    lines = [*map(_described, found.checks), ""]
    lines.append(f"The findings and the traffic are in {found.file}.")
    ending = "The generator and the supplies are off."
    if asked and found.checks[0].holds:
        ending += f"\n{PUT_BACK}"
    call.show(found.to_dict(), "\n".join([*lines, ending]))
    if call.as_json:
        typer.echo(ending, err=True)
    if failed := [check.name for check in found.checks if check.holds is False]:
        raise BackendError(f"This does not hold: {', '.join(failed)}.")


def _described(check: "Check") -> str:
    texts = [check.found]
    if check.holds is False:
        texts = [f"Found: {check.found}.", f"Expected: {check.expected}.", check.advice]
    heading = f"{check.name:<15}{_VERDICTS[check.holds]:<9}"
    first, *others = texts
    rest = (paragraph(text, " " * len(heading)) for text in others if text)
    return "\n".join([paragraph(first, heading) or heading, *rest])


@command(*WITH_DEVICES)
def off(call: Call, bench: options.BenchName) -> None:
    """Stop any command on the bench, and switch its outputs off.
    It reaches the real instruments even when a calibrated model replaces the backend.
    """
    from testbed.bench.load import load_wiring
    from testbed.jobs.off import off as switch_off

    is_dark = switch_off(load_wiring(bench, options.overrides(call.assignments)))
    call.show({"off": is_dark}, "The outputs that this bench controls are off.")


@command(*ON_A_BENCH)
def virtual_bench(call: Call, bench: options.BenchName = "lab") -> None:
    """Serve virtual instruments on 127.0.0.1, wired as BENCH says, until Ctrl-C."""
    from testbed.bench.assemble import virtual_backend

    loaded = call.bench(bench)
    backend = virtual_backend(loaded)
    try:
        backend.open()
        assert backend.instruments is not None
        backend.instruments.reseed(loaded.seed if call.seed is None else call.seed)
        backend.instruments.noise_bandwidth_hz = loaded.frame.chip_rate_hz / 2
        lab = backend.settings
        addresses = {
            "lab.generator.address": lab.generator.address,
            **{f"lab.generators.{n}.address": each.address for n, each in lab.generators.items()},
            "lab.scope.address": lab.scope.address,
        }
        addresses |= {
            f"lab.led.{n}.supply.address": led.supply.address for n, led in lab.led.items()
        }
        served = {key: address for key, address in addresses.items() if address}
        lines = [f'{key} = "{address}"' for key, address in served.items()]
        call.show({"addresses": served}, "\n".join([*lines, "Serving until Ctrl-C."]))
        while True:
            time.sleep(0.2)
    finally:
        backend.close()
