"""Builds what a bench describes. The only place that chooses a backend."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import cast

from drivers.audio.settings import DEFAULT_RATE_HZ
from drivers.backend import Backend, Request
from drivers.base.errors import InputError
from drivers.base.plugins import is_object, load_function, load_plugin, plugin_names, short_name
from drivers.gnuradio.backend import GnuRadioBackend
from drivers.lab.backend import LabBackend
from drivers.program import ProgramBackend
from drivers.safety.outputs import STILL_ON
from sim_backend.twin import TwinBackend
from sim_backend.virtual import VirtualBackend
from testbed.bench.correction import correction_for, read_calibration
from testbed.bench.model import Bench, drive_of
from testbed.bench.plugins import search_folders
from testbed.phy.equalisers.contract import Equaliser
from testbed.phy.estimation.contract import Estimator
from testbed.phy.framing import FEWEST_IN_A_BURST
from testbed.phy.receiver.distortion_terms import Sender
from testbed.phy.receiver.pipeline import Receiver
from testbed.phy.transmitter import burst_chips

_log = logging.getLogger(__name__)

_FILE_SAMPLES_PER_CHIP = 4  # Twice what the widest roll-off needs.


def choose_backend(bench: Bench, via: str | None = None) -> Backend:
    """The caller's object or outside program, or else the twin, or else the named backend."""
    if is_object(bench.backend):
        if via is not None:
            raise InputError("Give either via or backend, not both.")
        return _named_backend(bench)
    if via is not None:
        return ProgramBackend(via, file_rate_hz(bench), bench.via)
    if bench.sim.calibration is not None:
        calibration = read_calibration("sim.calibration", bench.sim.calibration)
        return TwinBackend(calibration, bench.lab, bench.sim.snr_db)
    return _named_backend(bench)


def _named_backend(bench: Bench) -> Backend:
    backend_type = load_plugin("backend", bench.backend, plugin_folders(bench))
    if isinstance(backend_type, Backend):
        return backend_type
    if is_object(bench.backend) and callable(backend_type) and not isinstance(backend_type, type):
        if not isinstance(made := backend_type(), Backend):
            raise InputError(f"The backend {bench.backend!r} must return a testbed.Backend.")
        return made
    if not (isinstance(backend_type, type) and issubclass(backend_type, Backend)):
        raise InputError(f"backend = {bench.backend!r} must name a subclass of testbed.Backend.")
    if missing := sorted(backend_type.__abstractmethods__):
        raise InputError(f"The backend {bench.backend!r} must define {', '.join(missing)}.")
    if backend_type is VirtualBackend:
        return virtual_backend(bench)
    if backend_type is GnuRadioBackend:
        return GnuRadioBackend(bench.gnuradio, bench.lab)
    for _, section in bench:
        if type(section) is backend_type.settings_type:
            return _with_driver_folders(backend_type(section), bench)
    name = short_name(bench.backend)
    settings = backend_type.settings_type.parse(bench.plugins.get(name, {}), f"plugins.{name}")
    return _with_driver_folders(backend_type(settings), bench)


def backend_identity(bench: Bench, via: str | None = None) -> str:
    """Equal for benches that one open backend can serve."""
    backend = choose_backend(bench, via)
    if not backend.has_hardware:
        # A model is built from many sections, and around a bias set by hand. And points that differ
        # in nothing sent meet the same noise, which a scope's check would take for a stale record.
        by_hand = any(led.bias_source == "hand" for led in bench.lab.led.values())
        sent = {"frame", "waveform", "emulator"} | (set() if by_hand else {"drive"})
        return repr(bench.model_dump(exclude=sent, warnings=False))
    leds = bench.lab.led if isinstance(backend, GnuRadioBackend) else None
    return repr((bench.backend, backend.settings, leds, via and file_rate_hz(bench)))


def real_backend(bench: Bench) -> Backend | None:
    """The real instruments if the bench names any, whatever stands in for them.

    ``None`` for virtual ones, which exist only within a command.
    """
    lab = bench.lab
    if not lab.sources:
        if bench.backend == "lab":
            raise InputError(
                f"{STILL_ON}: this bench names no instrument. Add lab.generator.address."
            )
        return None if bench.backend == "virtual" else _named_backend(bench)
    if not lab.led:
        raise InputError(f"{STILL_ON}: this bench declares no LED. Add a [lab.led.1] table.")
    return _with_driver_folders(LabBackend(lab), bench)


def virtual_backend(bench: Bench) -> VirtualBackend:
    drive = request_for(bench).drive
    return VirtualBackend(bench.virtual, bench.lab, bench.sim, drive.bias_a if drive else ())


def build_receiver(bench: Bench) -> Receiver:
    name = bench.receiver.estimator
    estimator = load_estimator(name, plugin_folders(bench))
    rate_hz = named_rate_hz(bench) or math.inf
    sender = Sender(
        waveform=bench.waveform,
        samples_per_chip=rate_hz / bench.frame.chip_rate_hz,
        is_emulated=bench.emulator.is_on,
        emphasis=_emphasis(bench),
    )
    options = bench.plugins.get(short_name(name))
    equaliser = load_equaliser(bench.receiver.equaliser, plugin_folders(bench))
    its_options = bench.plugins.get(short_name(bench.receiver.equaliser), {})
    return Receiver(bench.frame, sender, bench.receiver, estimator, options, equaliser, its_options)


def _emphasis(bench: Bench) -> tuple[tuple[float, ...], ...] | None:
    """A receiver can do without the sender's calibration."""
    try:
        taps = correction_for(bench).taps
    except InputError as error:
        _log.warning("%s Clipping behind its pre-emphasis cannot be cancelled.", error)
        return None
    return None if taps is None else tuple(map(tuple, taps.tolist()))


def load_equaliser(name: str | Equaliser, folders: list[Path]) -> Equaliser:
    return cast(Equaliser, load_function("equaliser", name, folders, "Training"))


def load_estimator(name: str, folders: list[Path]) -> Estimator:
    return cast(Estimator, load_function("estimator", name, folders, "Observation"))


def request_for(bench: Bench, via: str | None = None) -> Request:
    """What the bench asks of its backend. An outside program sets the currents itself."""
    frame = bench.frame
    drive = drive_of(bench, frame.n_leds) if via is None else None
    return Request(
        n_leds=frame.n_leds,
        n_photodiodes=frame.n_photodiodes,
        bandwidth_hz=frame.bandwidth_hz,
        noise_bandwidth_hz=frame.chip_rate_hz / 2,
        min_duration_s=burst_chips(frame, bench.waveform, shortest_burst(bench))
        / frame.chip_rate_hz,
        drive=drive,
        guard_s=frame.prefix_chips / frame.chip_rate_hz,
    )


def shortest_burst(bench: Bench) -> int:
    """In frames."""
    return FEWEST_IN_A_BURST if bench.reference else 1


def request_with_drive(bench: Bench, backend: Backend, via: str | None = None) -> Request:
    """``request_for``, with the currents spelled out where the backend would assume them."""
    request = request_for(bench, via)
    return replace(request, drive=request.drive or backend.assumed_drive(request))


def file_rate_hz(bench: Bench) -> float:
    """The rate of a waveform that is written to a file."""
    if rate_hz := named_rate_hz(bench):
        return rate_hz
    if ":" not in bench.backend and bench.backend not in plugin_names("backend"):
        _log.warning("There is no backend %r, so the file gets 4 samples a symbol.", bench.backend)
    return float(math.ceil(_FILE_SAMPLES_PER_CHIP * bench.frame.chip_rate_hz))


def named_rate_hz(bench: Bench) -> float | None:
    """The playback rate, if the bench file fixes one whatever the band."""
    return bench.waveform.sample_rate_hz or device_rate_hz(bench)


def device_rate_hz(bench: Bench) -> float | None:
    """What the backend's own section fixes. No plug-in is loaded, as a stored run may ask."""
    if bench.backend == "gnuradio":
        return bench.gnuradio.sample_rate_hz
    return (bench.audio.output_rate_hz or DEFAULT_RATE_HZ) if bench.backend == "audio" else None


def _with_driver_folders(backend: Backend, bench: Bench) -> Backend:
    if isinstance(backend, LabBackend):
        backend.driver_folders = plugin_folders(bench)
    return backend


def plugin_folders(bench: Bench) -> list[Path]:
    return search_folders(bench._folder)
