"""``tune`` from end to end: sound the path, design and correct a frame, and confirm it."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

from drivers.backend import Backend
from drivers.base.errors import InputError
from drivers.base.progress import OnProgress
from drivers.base.units import format_quantity
from drivers.files.atomic import check_free
from testbed.bench.assemble import file_rate_hz, named_rate_hz
from testbed.bench.load import BenchSource, load_bench, resolve
from testbed.bench.model import Bench
from testbed.bench.plugins import plugins_of
from testbed.bench.render import write_bench
from testbed.jobs.events import callbacks
from testbed.jobs.loading import NO_TABLE
from testbed.jobs.session import Session
from testbed.jobs.tune.confirm import Confirmation, Proof
from testbed.jobs.tune.design import Designer
from testbed.jobs.tune.goals import Coded, Goal, Uncoded
from testbed.jobs.tune.search import FrameSearch
from testbed.jobs.tune.sounding import BandSearch
from testbed.jobs.tune.trials import TrialRunner
from testbed.link.preparation import checked_receiver, peak_drives_a, say_highest_currents
from testbed.phy.settings import ReceiverSettings

_log = logging.getLogger(__name__)

_ITERATIONS = 8  # On dense QAM an estimator would use all that it is given, for no gain.
_ESTIMATOR = "dd-soft"  # At a code's threshold, DD-DBL learns from many wrong decisions.
_MOST_OVERHEAD_PERCENT = 200
_FEWEST_ERRORS = 3  # Where so many are due at the limit, seeing none shows it with 95% confidence.
_PLAIN: dict[str, Any] = NO_TABLE | {
    "frame.code": "none",
    "frame.pilot_power": 0.25,
    "frame.pilot_spacing": None,
    "frame.preamble_chips": None,
    "frame.tx_window": "rectangular",
    "frame.rx_window": "rectangular",
    "waveform.spectrum_db": None,
    "receiver.n_taps": None,  # More than the prefix can put the blocks' window at its edge.
}
_CHOSEN = (
    *("frame.modulation", "frame.chip_rate_hz", "frame.rolloff", "frame.n_delay"),
    *("frame.n_doppler", "frame.n_pilots", "frame.prefix_chips", *_PLAIN),
    *("waveform.bias_db", "waveform.lead_in_s", "waveform.tail_s", "waveform.pre_emphasis"),
    *("receiver.estimator", "receiver.track_paths", "receiver.max_iterations"),
)


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """What ``tune`` chose, and the evidence for it.

    Attributes:
        bench: The tuned one, ready for ``run``, ``transmit`` and ``receive``.
        settings: What was chosen, by key.
        post_fec_bit_rate: With ``max_ber``: the net rate over 1 + ``fec_overhead_percent`` / 100.
        ber, snr_db: Of the frames that confirmed it.
        margin_db: How much more noise a frame near the worst could bear.
        trials: The captures that it took.
        signal_s: All that was played, with lead-ins and tails.
    """

    bench: Bench
    settings: dict[str, Any]
    gross_bit_rate: float
    net_bit_rate: float
    net_bit_rate_per_led: tuple[float, ...]
    post_fec_bit_rate: float | None
    max_ber: float | None
    fec_overhead_percent: float | None
    ber: float
    snr_db: float
    margin_db: float
    frames_confirmed: int
    bits_confirmed: int
    trials: int
    signal_s: float
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        values = {key: value for key, value in vars(self).items() if key != "bench"}
        return values | {key: list(values[key]) for key in ("net_bit_rate_per_led", "warnings")}

    def __str__(self) -> str:
        gross, net = (
            format_quantity(rate, "bit/s", 4) for rate in (self.gross_bit_rate, self.net_bit_rate)
        )
        rates, errors = f"Net rate {net}, from a gross rate of {gross}.", "No error"
        if self.post_fec_bit_rate is not None:
            rates += (
                " No code is sent.\nPost-FEC rate "
                f"{format_quantity(self.post_fec_bit_rate, 'bit/s', 4)}, after a FEC overhead of "
                f"{self.fec_overhead_percent:g}%."
            )
            errors = f"BER {self.ber:.2e}, against a limit of {self.max_ber:g},"
        if len(self.net_bit_rate_per_led) > 1:
            parts = (format_quantity(rate, "bit/s", 4) for rate in self.net_bit_rate_per_led)
            rates += f"\nOf the net rate, the LEDs carry {', '.join(parts)}."
        return (
            f"{rates}\n{errors} in {self.frames_confirmed} fresh frames ({self.bits_confirmed:,} "
            f"bits), at {self.snr_db:.1f} dB SNR with a margin of {self.margin_db:.2f} dB.\n"
            f"{self.trials} captures took {format_quantity(self.signal_s, 's', 3)} of signal."
        )


def tune(
    bench: BenchSource = "sim",
    *,
    seed: int | None = None,
    via: str | None = None,
    backend: Backend | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: OnProgress | None = None,
    max_ber: float | None = None,
    fec_overhead_percent: float | None = None,
) -> Tuning:
    """Find the highest rate of the bench's scheme, within 25 captures and 120 s of signal.

    Args:
        via: An outside program, as for ``--via``, in place of the bench's backend.
        backend: An object to use in place of the bench's backend.
        out: A bench file to write.
        force: Replace that file if it exists.
        max_ber: Send no code, and stay under this BER. Otherwise there is to be no error.
        fec_overhead_percent: Of the code that would mend ``max_ber``. By default 7 up to 3.8e-3,
            and 20 up to 2e-2.

    Raises:
        LinkError: If the path is dead, or no rate holds.
    """
    goal = _goal(max_ber, fec_overhead_percent)
    bench = _starting_bench(resolve(bench, seed=seed), via)
    if out is not None:
        check_free(Path(out), force=force)
    session = Session.checked(bench, via, backend)
    played = resolve(bench, reference=False)
    checked_receiver(played)
    say_highest_currents(
        "Tuning keeps the bench's drive, which", peak_drives_a(session.request.drive)
    )
    played = played if via is None else played.model_copy(update={"drive": None})
    trials = TrialRunner(session.backend, goal)
    with callbacks(progress), session.open():
        bands = BandSearch(played, trials, goal)
        probe, designer = bands.best(), Designer(goal, bands.widest_hz)
        best = FrameSearch(played, probe, trials, designer).best()
        proof = Confirmation(best, trials, designer).prove()
    tuning = _outcome(bench, proof, trials, goal, probe.dark_leds)
    if out is not None:
        _write(tuning, Path(out), force)
    return tuning


def _goal(max_ber: float | None, overhead_percent: float | None) -> Goal:
    if overhead_percent is None:
        return Coded() if max_ber is None else Uncoded(max_ber, None)
    if max_ber is None:
        raise InputError("--fec-overhead belongs to a BER limit. Add --max-ber, or leave it out.")
    if not (overhead_percent == 0 or 1 <= overhead_percent <= _MOST_OVERHEAD_PERCENT):
        raise InputError(
            f"--fec-overhead is in percent, 0 or 1 to {_MOST_OVERHEAD_PERCENT}. For 7%, give 7."
        )
    return Uncoded(max_ber, overhead_percent)


def _starting_bench(bench: Bench, via: str | None) -> Bench:
    keys = _PLAIN | {"receiver.max_iterations": min(bench.receiver.max_iterations, _ITERATIONS)}
    if bench.receiver.estimator == ReceiverSettings().estimator:
        keys["receiver.estimator"] = _ESTIMATOR
    if bench.waveform.calibration_file:  # The spectrum that is measured here takes its place.
        keys["waveform.pre_emphasis"] = 0
    if via is not None and not named_rate_hz(bench):
        # Otherwise the program's rate would follow the symbol rate, and not be the one measured.
        keys["waveform.sample_rate_hz"] = file_rate_hz(bench)
    return load_bench(bench, keys)


def _outcome(
    bench: Bench, proof: Proof, trials: TrialRunner, goal: Goal, dark_leds: list[int]
) -> Tuning:
    values = proof.bench.model_dump(
        mode="json", include={"frame", "waveform", "receiver"}, warnings=False
    )
    settings = {key: values[section][name] for key in _CHOSEN for section, name in [key.split(".")]}
    kept = {"receiver.estimator": proof.bench.receiver.estimator}  # It may carry an object.
    tuned = load_bench(bench, settings | kept)
    results = [capture.result for capture in proof.captures]
    net_bit_rate, bits = tuned.frame.net_bit_rate, sum(result.bits for result in results)
    warnings = [
        f"LED {led} was not seen, so the others carry this rate. `vlc-testbed doctor` looks for "
        "the cause. Mend it or leave it out of the bench, and tune again."
        for led in dark_leds
    ]
    max_ber = overhead = None
    if isinstance(goal, Uncoded):
        max_ber, overhead = goal.max_ber, goal.fec_overhead_percent
        if bits * max_ber < _FEWEST_ERRORS:
            warnings.append(
                f"{bits:,} bits are too few to show a BER under {max_ber:g}, so that rests on the "
                "SNR. Check it with `vlc-testbed run` and more --frames."
            )
    return Tuning(
        bench=tuned,
        settings=settings,
        gross_bit_rate=tuned.frame.gross_bit_rate,
        net_bit_rate=net_bit_rate,
        net_bit_rate_per_led=tuned.frame.modem.by_led(net_bit_rate),
        post_fec_bit_rate=None if overhead is None else net_bit_rate / (1 + overhead / 100),
        max_ber=max_ber,
        fec_overhead_percent=overhead,
        ber=sum(result.bit_errors or 0 for result in results) / bits,
        snr_db=fmean(result.snr_db or 0 for result in results),
        margin_db=proof.margin_db,
        frames_confirmed=sum(result.frames_found for result in results),
        bits_confirmed=bits,
        trials=trials.count,
        signal_s=trials.signal_s,
        warnings=(*warnings, *max((result.warnings for result in results), key=len)),
    )


def _write(tuning: Tuning, path: Path, force: bool) -> None:
    check_free(path, force=force)  # Minutes have passed.
    bench = tuning.bench
    opening = (
        f"A vlc-testbed bench, from `tune`. Sender and receiver both need this file.\n{tuning}\n"
        "Tune again after any change to the optics, the levels or the devices."
    )
    write_bench(bench, path, opening=opening, chosen=tuning.settings)
    has_plugins = any(":" in name for name in plugins_of(bench).values())
    if has_plugins and bench._folder not in (None, path.resolve().parent):
        _log.warning("Copy any plug-in that lies in %s to the folder of %s.", bench._folder, path)
