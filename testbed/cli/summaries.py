"""Results as a few lines of text."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from drivers.audio.devices import Device
from drivers.base.arrays import Integers
from drivers.base.units import format_quantity
from drivers.safety.led import output_name
from testbed.bench.keys import with_unit
from testbed.jobs.dry_run import DryRun
from testbed.link.file_transfer import FileResult
from testbed.link.listening import LiveResult
from testbed.link.result import Result
from testbed.link.transmit import Transmission
from testbed.phy.settings import FrameSettings
from testbed.report.names import link_name

if TYPE_CHECKING:
    from testbed.jobs.equalise.job import Equalisation

_MOST_RUNS = 12  # Of equal counts in a loading table, on one line.
_DRIVE = "{wiring}: {bias_a} bias current ({bias_from}), {swing_a} peak modulation"
_GENERATOR = (
    "{output}: {generator_offset_v} offset and {generator_amplitude_vpp}, into an open circuit"
)
_SUPPLY = "supply in {supply_mode} mode: {supply_voltage_v}, {supply_current_a}"
_WORST = "at worst {worst_peak_a} peak, {worst_mean_a} mean, {worst_reverse_v} in reverse"


def result_summary(result: Result) -> str:
    bench = result._traces.bench
    frame = bench.frame
    rows = [("Link", _link(frame))]
    if isinstance(result, LiveResult):
        listened = format_quantity(result.duration_s, "s")
        if result.dropped_s:
            listened += f", {format_quantity(result.dropped_s, 's')} of it dropped"
        rows.append(("Listened", listened))
    if result.emulated:
        rows.append(("Emulated", bench.emulator.description))
    if (added_db := bench.receiver.added_noise_snr_db) is not None:
        rows.append(("Noise", f"added to the capture, {added_db:g} dB below the signal"))
    if result.frames_sent is None:
        rows.append(("Frames", "none found"))
    else:
        found = f"{result.frames_found} of {result.frames_sent} found, {result.frames_lost} lost"
        if isinstance(result, LiveResult) and isinstance(result, FileResult) and result.bytes:
            found += ", counting each once over all passes"
        rows.append(("Frames", found))
    if isinstance(result, FileResult) and result.bytes is not None:
        state = "complete, with the right SHA-256" if result.complete else "INCOMPLETE"
        rows.append(("File", f"{result.bytes:,} bytes, {state}"))
    if result.frames_found:
        rows += _error_rows(result)
        snr = "" if result.snr_db is None else f"{result.snr_db:.1f} dB after equalising, "
        rows.append(("SNR", f"{snr}{result.input_snr_db:.1f} dB at the input"))
        if result.evm_percent is not None:
            rows.append(("Quality", f"EVM {result.evm_percent:.3g}%, NGMI {result.ngmi:.4f}"))
        if result.frames_tracked:
            tracked = f"{result.frames_tracked} frame(s) moved, and have the path tracker's symbols"
            rows.append(("Tracked", tracked))
        if result.lines_hz:
            lines = zip(result.lines_hz, result.lines_db, strict=True)
            named = ", ".join(f"{format_quantity(hz, 'Hz')} at {db:+.0f} dB" for hz, db in lines)
            rows.append(("Tones", f"{named} against the signal, cancelled"))
        if result.nmse_db is not None:
            floor = f"the reference's floor is {result.nmse_floor_db:.1f} dB"
            rows.append(("NMSE", f"{result.nmse_db:.1f} dB at the first estimate; {floor}"))
        if len(result.snr_db_per_led) > 1:
            rows.append(("Each LED", ", ".join(f"{db:.1f} dB" for db in result.snr_db_per_led)))
            rates, bers = result.net_bit_rate_per_led, result.ber_per_led
            if len(set(rates)) > 1:
                rows.append(("", ", ".join(format_quantity(rate, "bit/s", 4) for rate in rates)))
                rows.append(("", "pre-FEC BER " + ", ".join(f"{x:.3g}" for x in bers)))
        steps = f"{result.clock_steps} step(s) of its rate followed, " * bool(result.clock_steps)
        rows.append(("Clock", f"{result.clock_ppm:+.1f} ppm, {steps}{result.dropouts} dropout(s)"))
    if result.swing_vpp and bench.drive:
        drives = ", ".join(format_quantity(vpp, "Vpp") for vpp in result.swing_vpp)
        load = "50 ohms" if bench.drive.vpp_into == "50-ohm" else "an open circuit"
        rows.append(("Drive", f"{drives} at the generator, into {load}"))
    if result.generator_skew_s:
        rows.append(("Skew", _skew_text(result.generator_skew_s)))
    if result.clipped_share is not None:
        rows.append(_clipped(result.clipped_share, result.papr_db))
    for place, (key, worth_db) in enumerate((result.stage_worth_db or {}).items()):
        rows.append(("" if place else "Stages", f"{worth_db:+5.1f} dB from receiver.{key}"))
    return labelled_lines(rows)


def _skew_text(skews_s: Iterable[float | None]) -> str:
    each = ("unknown" if s is None else format_quantity(s, "s", 3) for s in skews_s)
    return f"{', '.join(each)} behind the first generator"


def ber_text(result: "Result | Equalisation") -> str:
    if result.bit_errors:
        return f"BER {result.ber:.2e}"
    return f"BER 0 (below {result.ber_bound:.1e} with 95% confidence)"


def _error_rows(result: Result) -> list[tuple[str, str]]:
    rows = []
    if result.ber is not None:
        counts = f"{result.bit_errors:,} in {result.bits:,} bits"
        rows.append(("Errors", f"{counts}, {ber_text(result)}"))
    if result.frames_failed is not None:
        raw = "" if result.raw_ber is None else f", pre-FEC BER {result.raw_ber:.3g}"
        rows.append(("Decoding", f"{result.frames_failed} frame(s) failed the CRC{raw}"))
    return rows


def transmission_summary(sent: Transmission, frame: FrameSettings, path: Path) -> str:
    rows = [("Wrote", f"{path}: {_extent(sent)}"), *_sent_rows(sent, frame)]
    if sent.bytes is not None:
        goodput = format_quantity(8 * sent.bytes / sent.duration_s, "bit/s")
        rows.append(("File", f"{sent.bytes:,} bytes, a goodput of {goodput}"))
    return labelled_lines(
        [*rows, _clipped(sent.clipped_share, sent.papr_db), *_generator_rows(sent)]
    )


def broadcast_summary(sent: Transmission, frame: FrameSettings) -> str:
    rows = [("Played", _extent(sent)), *_sent_rows(sent, frame)]
    if sent.bytes is not None:
        rows.append(("File", f"{sent.bytes:,} bytes"))
    return labelled_lines(
        [*rows, _clipped(sent.clipped_share, sent.papr_db), *_led_rows(sent.leds)]
    )


def _extent(sent: Transmission) -> str:
    return (
        f"{format_quantity(sent.duration_s, 's')}, {sent.channel_count} channel(s) at "
        f"{format_quantity(sent.sample_rate_hz, 'Sa/s')}"
    )


def _sent_rows(sent: Transmission, frame: FrameSettings) -> list[tuple[str, str]]:
    return [("Link", _link(frame)), ("Frames", f"{sent.frames_sent}, with {sent.bits:,} bits")]


def _generator_rows(sent: Transmission) -> list[tuple[str, str]]:
    spans = (
        f"{low:.3f} to {high:.3f}" for low, high in zip(sent.lowest, sent.highest, strict=True)
    )
    rows = [
        (
            "Rate",
            f"{sent.sample_rate_hz:.12g} Sa/s for {sent.sample_count:,} points, or "
            f"{1 / sent.duration_s:.10g} Hz for the whole waveform",
        ),
        ("Scale", "0 is the bias current (the offset), and -1 to +1 the amplitude, peak to peak"),
        ("", f"the samples span {', '.join(spans)}: do not let the generator normalise them"),
    ]
    if sent.leds:
        load = "set the generator's load to High-Z: at 50 ohms it gives twice these volts"
        return [*rows, *_led_rows(sent.leds), ("Load", load)]
    keys = ", ".join(sent.missing_keys[:3]) + (", ..." if sent.missing_keys[3:] else "")
    return [*rows, ("Volts", f"not known, and no LED limit was checked: the bench lacks {keys}")]


def dry_run_summary(planned: DryRun, frame: FrameSettings) -> str:
    rows = [
        ("Link", _link(frame)),
        ("Frames", f"{planned.frames}, in {planned.captures} capture(s)"),
    ]
    rows += _led_rows(planned.leds)
    return "\n".join([*planned.devices, labelled_lines(rows), "Nothing was changed."])


def _led_rows(leds: Iterable[Mapping[str, str | float]]) -> Iterator[tuple[str, str]]:
    for led in leds:
        texts = {key: with_unit(key, value, 4) or value for key, value in led.items()}
        output = output_name(int(led.get("generator", 1)), int(led["generator_channel"]))
        yield f"LED {led['led']}", _DRIVE.format(**texts)
        yield "", _GENERATOR.format(output=output, **texts)
        if "supply_mode" in led:
            yield "", _SUPPLY.format(**texts)
        yield "", _WORST.format(**texts)


def loading_summary(plain: Result, loaded: Result, frame: FrameSettings) -> str:
    runs = [
        (
            label,
            f"SNR {result.snr_db:.1f} dB, {ber_text(result)}, "
            f"{format_quantity(result.net_bit_rate, 'bit/s')} net",
        )
        for label, result in (("Plain", plain), ("Loaded", loaded))
    ]
    tables = np.atleast_2d(frame.subcarrier_bits or ())
    bits = [
        (f"LED {led}" if len(tables) > 1 else "Bits", _bits_of(table))
        for led, table in enumerate(tables, 1)
    ]
    return labelled_lines([*runs, *bits])


def _bits_of(table: Integers) -> str:
    runs = [f"{len(list(same))} x {count}" for count, same in groupby(table)]
    if len(runs) <= _MOST_RUNS:
        return f"from the lowest subcarrier up: {', '.join(runs)}"
    means = ", ".join(f"{part.mean():.1f}" for part in np.array_split(table, 8))
    return f"mean bits in each eighth of the band: {means}"


def devices_summary(devices: Sequence[Device]) -> str:
    if not devices:
        return "No sound device was found. Plug one in, and check the system's sound settings."
    lines = ["Index  In  Out  Rate       Name"]
    for device in devices:
        roles = {
            "default input": device.is_default_input,
            "default output": device.is_default_output,
        }
        notes = ", ".join([device.host_api, *(role for role, has in roles.items() if has)])
        lines.append(
            f"{device.index:5} {device.input_channels:3} {device.output_channels:4}  "
            f"{format_quantity(device.default_rate_hz, 'Hz'):10} {device.name} ({notes})"
        )
    return "\n".join(lines)


def _link(frame: FrameSettings) -> str:
    code = " without FEC" if frame.code == "none" else f" with code {frame.code}"
    return (
        f"{frame.n_leds} LED(s) to {frame.n_photodiodes} photodiode(s), {link_name(frame)}{code} "
        f"at {format_quantity(frame.chip_rate_hz, 'Bd')}, "
        f"{format_quantity(frame.net_bit_rate, 'bit/s')} net"
    )


def _clipped(share: float, papr_db: float | None) -> tuple[str, str]:
    peaks = "" if papr_db is None else f", from a PAPR of {papr_db:.1f} dB"
    return "Clipped", f"{100 * share:.2g}% of the samples sent{peaks}"


def labelled_lines(rows: Iterable[tuple[str, str]]) -> str:
    return "\n".join(f"{label:10}{text}" for label, text in rows)
