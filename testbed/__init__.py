"""vlc-testbed: DCO-OTFS over visible light, on a simulator, a sound card or a lab bench.

The names exported here are the whole public API. Every module path is internal.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from testbed._neighbours import check_neighbours as _check_neighbours

_check_neighbours()

# Each name loads on first use, so that importing this package and `--help` are instant.
_HOMES = {
    "calibration.record": ("Calibration",),
    "drivers.auxiliary": ("Axis", "Meter"),
    "drivers.backend": ("Backend", "Drive", "LedLimits", "Plan", "Request"),
    "drivers.base.errors": (
        "BackendError",
        "InputError",
        "InstrumentError",
        "LinkError",
        "NoTriggerError",
        "VlcError",
    ),
    "drivers.base.settings": ("Settings",),
    "drivers.instruments.contracts": (
        "Generator",
        "GeneratorLimits",
        "Record",
        "Scope",
        "Supply",
        "SupplyLimits",
        "SupplyReading",
        "Timebase",
    ),
    "drivers.pipe": ("Pcm",),
    "drivers.signals": ("Capture", "Waveform"),
    "testbed.bench.load": ("load_bench",),
    "testbed.bench.model": ("Bench",),
    "testbed.jobs.calibrate": ("calibrate",),
    "testbed.jobs.demodulate": ("Demodulated", "demodulate"),
    "testbed.jobs.doctor.job": ("Checkup", "doctor"),
    "testbed.jobs.equalise.job": ("Equalisation", "equalise"),
    "testbed.jobs.export": ("export",),
    "testbed.jobs.live": ("broadcast", "listen"),
    "testbed.jobs.loading": ("measure_loading",),
    "testbed.jobs.play": ("play",),
    "testbed.jobs.replay": ("replay",),
    "testbed.jobs.run": ("run",),
    "testbed.jobs.sweep.job": ("sweep",),
    "testbed.jobs.tune.job": ("tune",),
    "testbed.jobs.verify.job": ("Verification", "verify"),
    "testbed.jobs.off": ("off",),
    "testbed.link.estimate": ("estimate", "observe"),
    "testbed.link.listening": ("LiveResult", "Reading"),
    "testbed.link.modulate": ("Modulated", "modulate"),
    "testbed.link.pair": ("AlignedPair",),
    "testbed.link.receive": ("receive",),
    "testbed.link.result": ("Result",),
    "testbed.link.file_transfer": ("FileResult",),
    "testbed.link.transmit": ("Transmission", "transmit"),
    "testbed.phy.equalisers.contract": ("Training",),
    "testbed.phy.estimation.contract": ("Estimate", "Observation", "SoftSymbols"),
    "testbed.phy.schemes.contract": ("Scheme",),
    "testbed.phy.schemes.received": ("Received",),
    "testbed.report.plot": ("plot",),
    "testbed.report.write": ("write_report",),
    "testbed.store.reader": ("StoredPoint", "StoredRun", "open_run"),
}

if _TYPE_CHECKING:
    from calibration.record import Calibration as Calibration
    from drivers.auxiliary import Axis as Axis
    from drivers.auxiliary import Meter as Meter
    from drivers.backend import Backend as Backend
    from drivers.backend import Drive as Drive
    from drivers.backend import LedLimits as LedLimits
    from drivers.backend import Plan as Plan
    from drivers.backend import Request as Request
    from drivers.base.errors import BackendError as BackendError
    from drivers.base.errors import InputError as InputError
    from drivers.base.errors import InstrumentError as InstrumentError
    from drivers.base.errors import LinkError as LinkError
    from drivers.base.errors import NoTriggerError as NoTriggerError
    from drivers.base.errors import VlcError as VlcError
    from drivers.base.settings import Settings as Settings
    from drivers.instruments.contracts import Generator as Generator
    from drivers.instruments.contracts import GeneratorLimits as GeneratorLimits
    from drivers.instruments.contracts import Record as Record
    from drivers.instruments.contracts import Scope as Scope
    from drivers.instruments.contracts import Supply as Supply
    from drivers.instruments.contracts import SupplyLimits as SupplyLimits
    from drivers.instruments.contracts import SupplyReading as SupplyReading
    from drivers.instruments.contracts import Timebase as Timebase
    from drivers.pipe import Pcm as Pcm
    from drivers.signals import Capture as Capture
    from drivers.signals import Waveform as Waveform
    from testbed.bench.load import load_bench as load_bench
    from testbed.bench.model import Bench as Bench
    from testbed.jobs.calibrate import calibrate as calibrate
    from testbed.jobs.demodulate import Demodulated as Demodulated
    from testbed.jobs.demodulate import demodulate as demodulate
    from testbed.jobs.doctor.job import Checkup as Checkup
    from testbed.jobs.doctor.job import doctor as doctor
    from testbed.jobs.equalise.job import Equalisation as Equalisation
    from testbed.jobs.equalise.job import equalise as equalise
    from testbed.jobs.export import export as export
    from testbed.jobs.live import broadcast as broadcast
    from testbed.jobs.live import listen as listen
    from testbed.jobs.loading import measure_loading as measure_loading
    from testbed.jobs.off import off as off
    from testbed.jobs.play import play as play
    from testbed.jobs.replay import replay as replay
    from testbed.jobs.run import run as run
    from testbed.jobs.sweep.job import sweep as sweep
    from testbed.jobs.tune.job import tune as tune
    from testbed.jobs.verify.job import Verification as Verification
    from testbed.jobs.verify.job import verify as verify
    from testbed.link.estimate import estimate as estimate
    from testbed.link.estimate import observe as observe
    from testbed.link.file_transfer import FileResult as FileResult
    from testbed.link.listening import LiveResult as LiveResult
    from testbed.link.listening import Reading as Reading
    from testbed.link.modulate import Modulated as Modulated
    from testbed.link.modulate import modulate as modulate
    from testbed.link.pair import AlignedPair as AlignedPair
    from testbed.link.receive import receive as receive
    from testbed.link.result import Result as Result
    from testbed.link.transmit import Transmission as Transmission
    from testbed.link.transmit import transmit as transmit
    from testbed.phy.equalisers.contract import Training as Training
    from testbed.phy.estimation.contract import Estimate as Estimate
    from testbed.phy.estimation.contract import Observation as Observation
    from testbed.phy.estimation.contract import SoftSymbols as SoftSymbols
    from testbed.phy.schemes.contract import Scheme as Scheme
    from testbed.phy.schemes.received import Received as Received
    from testbed.report.plot import plot as plot
    from testbed.report.write import write_report as write_report
    from testbed.store.reader import StoredPoint as StoredPoint
    from testbed.store.reader import StoredRun as StoredRun
    from testbed.store.reader import open_run as open_run

    __version__: str
else:
    __all__ = sorted(name for names in _HOMES.values() for name in names)

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return _import_module("importlib.metadata").version("vlc-testbed")
        for module, names in _HOMES.items():
            if name in names:
                return getattr(_import_module(module), name)
        raise AttributeError(f"module 'testbed' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
