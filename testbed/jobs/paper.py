"""The paper's experiment: its parameter sets and panels, one trial, and many folded into rows.

A trial is one frame through the paper's channel, met by every estimator in turn.

From the paper's equations to the code, under ``testbed/phy`` but for the channel:

    Precoders D and P               schemes/otfs.py         chirp_unitary
    AP-STS, symmetry, ISFFT, Ptx    schemes/otfs.py         OtfsGrid.modulate
    Delay profile, r(p)             sim_backend/paper.py    PaperChannel
    Prx, SFFT, Y D and Y P          schemes/otfs.py         OtfsGrid.separate
    Doppler grid, dictionaries      estimation/models.py    doppler_grid, DopplerModel.gram
    E-step, update of gamma         estimation/evidence.py  Evidence.posterior, next_gamma
    Algorithms 1 and 2              estimation/dd_pbl.py, dd_dbl.py
    Xi and the LMMSE detector       estimation/models.py    expected_normal, equalise
    LMMSE, OMP and FOCUSS           estimation/baselines.py
    NMSE, perfect CSI, BCRLB        here                    Truth
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.linalg import block_diag

from drivers.base.arrays import Complex, Integers, Real
from drivers.base.errors import InputError
from drivers.base.plugins import plugin_names
from drivers.base.settings import Settings
from drivers.base.units import Count, Decibels, Number
from sim_backend.paper import PaperChannel, complex_noise
from testbed.bench.assemble import load_estimator
from testbed.jobs.events import report_progress
from testbed.jobs.executor import WorkerLostError, open_pool
from testbed.link.metrics import Interval, error_rate, mean_in_db
from testbed.phy.drive import bias_and_clip
from testbed.phy.estimation.contract import Estimator, Observation, SoftSymbols
from testbed.phy.estimation.models import DopplerModel, doppler_grid
from testbed.phy.schemes.otfs import Otfs, OtfsDemodulator, OtfsGrid
from testbed.phy.sequences import known_bits
from testbed.phy.settings import FrameSettings, ReceiverSettings, WaveformSettings, Window

FRACTIONAL_GRID_POINTS = 32
MAX_TRIALS = 100_000
BUILT_IN_ORDER = ("lmmse", "omp", "focuss", "dd-pbl", "dd-dbl", "dd-soft")
BOUND, PERFECT = "bcrlb", "perfect"
_RAMP_TOLERANCE = 1e-5  # What it drops of a Doppler ramp lies 100 dB down.


@dataclass(frozen=True)
class _Setup:
    """One of the paper's parameter sets."""

    n_delay: int
    n_pilots: int
    n_taps: int
    n_paths: int
    doppler_span: int


# Both have N = 64, 2 LEDs, 2 photodiodes and a prefix as long as the taps.
_SETUPS = {"A": _Setup(64, 4, 16, 5, 15), "B": _Setup(32, 6, 8, 4, 7)}


class OperatingPoint(Settings):
    """Everything that decides a trial but its seed. ``None`` keeps the paper's value."""

    setup: Literal["A", "B"] = "A"
    snr_db: Decibels = Field(ge=-30, le=80)
    crosstalk: Number = Field(0.3, ge=0, le=10)
    modulation: str = "bpsk"
    n_pilots: Count | None = None
    fractional: bool = False
    doppler_points: Count | None = None
    max_iterations: Count = 50
    tx_window: Window = "rectangular"
    rx_window: Window = "rectangular"
    bias_db: Decibels | None = Field(None, ge=0.1, le=30)

    def resolved(self) -> dict[str, Any]:
        """Every setting, with the set-up's own value for those left unset."""
        return self.model_dump() | {
            "n_pilots": self.frame.n_pilots,
            "doppler_points": self.receiver.doppler_points,
            "modulation": self.frame.modulation,
        }

    @model_validator(mode="after")
    def _possible(self) -> Self:
        self.receiver.check_against(self.frame)
        return self

    @property
    def n_paths(self) -> int:
        return _SETUPS[self.setup].n_paths

    @property
    def noise_variance(self) -> float:
        return float(10 ** (-self.snr_db / 10))

    @property
    def frame(self) -> FrameSettings:
        setup = _SETUPS[self.setup]
        return FrameSettings.parse(
            {
                "n_delay": setup.n_delay,
                "n_pilots": setup.n_pilots if self.n_pilots is None else self.n_pilots,
                "prefix_chips": setup.n_taps,
                "modulation": self.modulation,
                "tx_window": self.tx_window,
                "rx_window": self.rx_window,
            }
        )

    @property
    def receiver(self) -> ReceiverSettings:
        span = _SETUPS[self.setup].doppler_span
        usual = FRACTIONAL_GRID_POINTS if self.fractional else span
        points = usual if self.doppler_points is None else self.doppler_points
        return ReceiverSettings.parse(
            {"doppler_span": span, "doppler_points": points, "max_iterations": self.max_iterations}
        )


@dataclass(frozen=True)
class Panel:
    """One of the paper's plots.

    Attributes:
        grid: Each point's differences from the defaults.
        x: The setting along the horizontal axis.
        family: A second setting, if each of its values has its own axes.
        left_out: Built-in estimators that the paper does not draw here.
    """

    title: str
    shows: Literal["nmse", "ser"]
    grid: tuple[dict[str, object], ...]
    x: str = "snr_db"
    family: str | None = None
    left_out: tuple[str, ...] = ()


def _against_snr(**settings: object) -> tuple[dict[str, object], ...]:
    return tuple({"snr_db": snr_db, **settings} for snr_db in range(0, 31, 5))


_FRACTIONAL = "Set A, fractional Doppler"
PANELS = {
    "1a": Panel("Set A", "nmse", _against_snr()),
    "1b": Panel("Set A", "ser", _against_snr()),
    "2a": Panel(
        "Set A",
        "nmse",
        tuple({"snr_db": snr, "n_pilots": n} for snr in (10, 20) for n in (1, 2, 4, 8, 12)),
        x="n_pilots",
        family="snr_db",
    ),
    "2b": Panel(
        "Set A",
        "ser",
        tuple(
            {"modulation": name, "snr_db": lowest_db + step}
            for name, lowest_db in (("qpsk", 5), ("16qam", 15), ("64qam", 20))
            for step in range(0, 21, 5)
        ),
        family="modulation",
        left_out=("lmmse", "focuss"),
    ),
    "3a": Panel("Set B", "nmse", _against_snr(setup="B")),
    "3b": Panel("Set B", "ser", _against_snr(setup="B")),
    "4a": Panel(_FRACTIONAL, "nmse", _against_snr(fractional=True)),
    "4b": Panel(_FRACTIONAL, "ser", _against_snr(fractional=True)),
}


class Truth:
    """A channel's true paths, which give an estimate's error, perfect CSI and the bound.

    A matrix here is the paper's ``Prx H Ptx``, over all links.

    Args:
        gains: ``(photodiode, led, tap, Doppler)``, at the true ``doppler_bins``.
    """

    def __init__(self, grid: OtfsGrid, gains: Real, doppler_bins: Real) -> None:
        self._grid, self._gains, self._bins = grid, gains, doppler_bins
        self._model = DopplerModel(
            *gains.shape[1:3],
            doppler_bins=doppler_bins,
            n_blocks=grid.n_blocks,
            tx_window=grid.tx_window,
        )
        self._diagonals = self._diagonals_of(gains, doppler_bins)
        self.gains_energy = float(np.sum(gains**2))
        self.matrix_energy = float(np.sum(np.abs(self._diagonals) ** 2))

    def errors(self, estimate: Complex, grid_bins: Real) -> tuple[float, float]:
        """The squared error of the gains and of the matrix.

        For the gains, a path off the grid counts at the nearest point.
        """
        n_taps = self._gains.shape[2]
        nearest: Integers = np.argmin(np.abs(np.subtract.outer(self._bins, grid_bins)), axis=1)
        gains_error = estimate.astype(complex)
        gains_error[:, :, :n_taps] -= self._gains @ np.eye(len(grid_bins))[nearest]
        matrix_error = self._diagonals_of(estimate, grid_bins)
        matrix_error[:, :, :n_taps] -= self._diagonals
        return float(np.sum(np.abs(gains_error) ** 2)), float(np.sum(np.abs(matrix_error) ** 2))

    def detect(self, observation: Observation) -> SoftSymbols:
        """The receiver's own detector, with perfect CSI."""
        return replace(observation, model=self._model).detect(self._gains)

    def bounds(self, observation: Observation, data: Complex) -> tuple[float, float]:
        """The BCRLB on both squared errors: true data, true support, and gamma = h^2."""
        gram, _ = replace(observation, model=self._model).normal_equations(data)
        atoms = self._atoms(self._gains.shape[2], self._bins)
        overlap = np.kron(
            np.eye(self._gains.shape[1]), block_diag(*(atoms.conj() @ atoms.swapaxes(1, 2)))
        )
        of_gains = of_matrix = 0.0
        for gains, noise in zip(self._gains, observation.noise_variance, strict=True):
            paths = np.flatnonzero(gains)
            support, scale = np.ix_(paths, paths), np.outer(gains.flat[paths], gains.flat[paths])
            covariance = scale * np.linalg.inv(scale * gram[support] / noise + np.eye(len(paths)))
            of_gains += float(np.trace(covariance).real)
            of_matrix += float(np.trace(overlap[support] @ covariance).real)
        return of_gains, of_matrix

    def _diagonals_of(self, gains: Complex, bins: Real) -> Complex:
        """The matrices' entries, ``(photodiode, led, tap, row)``. All the others are zero."""
        return (gains[..., None, :] @ self._atoms(gains.shape[2], bins))[..., 0, :]

    def _atoms(self, n_taps: int, bins: Real) -> Complex:
        """``(tap, Doppler, row)``."""
        grid, n_delay = self._grid, len(self._grid.tx_window)
        taps, rows = np.arange(n_taps)[:, None], np.arange(n_delay)
        turn = 2j * np.pi * bins / (n_delay * grid.n_blocks)
        windows = grid.rx_window * grid.tx_window[rows - taps]
        ramps = np.exp(-taps * turn)[..., None] * np.exp(np.outer(turn, rows))
        return np.asarray(ramps * windows[:, None])


class TrialErrors(NamedTuple):
    """Errors as ratios. The bound has no symbols, and perfect CSI no estimate."""

    gains_error: float | None = None
    matrix_error: float | None = None
    symbol_errors: int | None = None


@dataclass(frozen=True, eq=False)
class Trial:
    """What was sent, as ``(led, symbol)``, the channel, and the blocks that arrived."""

    symbols: Complex
    channel: PaperChannel
    blocks: Complex


def draw_trial(point: OperatingPoint, seed: int, number: int) -> Trial:
    """The same seed and number give the same channel and noise at every SNR: smoother curves."""
    frame, grid = point.frame, demodulator_of(point).grid
    rng = np.random.default_rng([seed, number])
    channel = PaperChannel.draw(
        rng,
        links=(frame.n_photodiodes, frame.n_leds),
        n_paths=point.n_paths,
        doppler_span=point.receiver.doppler_span,
        fractional=point.fractional,
        crosstalk=point.crosstalk,
    )
    bits = known_bits(seed, number, frame.bits_per_frame)
    symbols = frame.constellation.modulate(bits).reshape(frame.n_leds, -1)
    sent = grid.modulate(symbols)
    if point.bias_db is not None:
        sent = _as_light(sent, math.sqrt(frame.modem.chip_power), point.bias_db)
    blocks = channel.apply(sent)
    return Trial(symbols, channel, blocks + complex_noise(rng, blocks.shape, point.noise_variance))


def score_trial(
    point: OperatingPoint, trial: Trial, estimators: Mapping[str, Estimator]
) -> dict[str, TrialErrors]:
    demodulator, receiver = demodulator_of(point), point.receiver
    grid, channel, constellation = demodulator.grid, trial.channel, point.frame.constellation
    truth = Truth(grid, channel.gains[..., None] * np.eye(point.n_paths), channel.doppler_bins)
    grid_bins = doppler_grid(receiver.doppler_span, demodulator.model.n_points)

    def ratios(errors: tuple[float, float]) -> tuple[float, float]:
        return errors[0] / truth.gains_energy, errors[1] / truth.matrix_energy

    def wrong(values: Complex) -> int:
        return int(np.sum(constellation.decide(values).ravel() != trial.symbols.ravel()))

    outcomes = {}
    for name, estimator in estimators.items():
        found = demodulator.estimate(trial.blocks, estimator, point.noise_variance)[0]
        errors = ratios(truth.errors(found.gains, grid_bins))
        outcomes[name] = TrialErrors(*errors, wrong(found.symbols.values))

    observation = demodulator.observe(
        trial.blocks, np.full(len(trial.blocks), point.noise_variance)
    )
    amplitude = math.sqrt(grid.data_power)
    data = trial.symbols.reshape(*grid.pilots.shape[:2], -1) * amplitude
    outcomes[BOUND] = TrialErrors(*ratios(truth.bounds(observation, data)))
    outcomes[PERFECT] = TrialErrors(
        symbol_errors=wrong(truth.detect(observation).values / amplitude)
    )
    return outcomes


def demodulator_of(point: OperatingPoint) -> OtfsDemodulator:
    return _demodulator(point.frame, point.receiver)


@lru_cache(maxsize=4)
def _demodulator(frame: FrameSettings, receiver: ReceiverSettings) -> OtfsDemodulator:
    return OtfsDemodulator(Otfs(frame), receiver, ramp_tolerance=_RAMP_TOLERANCE)


def _as_light(blocks: Real, rms: float, bias_db: float) -> Real:
    """Bias added and the negative part clipped. The bias itself lands in the unused Doppler bin."""
    settings = WaveformSettings(bias_db=bias_db, headroom=100)
    drive = bias_and_clip(blocks / rms, settings)
    light: Real = (drive.astype(float) - settings.clip_levels[0]) * (rms / settings.rms)
    return light


Comparison = tuple[OperatingPoint, tuple[str, ...]]
"""A point, and the estimators that meet it."""


@dataclass(frozen=True, kw_only=True)
class Row:
    """One estimator at one point. The bound has no SER, and perfect CSI no NMSE."""

    estimator: str
    point: OperatingPoint
    trials: int
    seed: int
    nmse_gains_db: Interval | None
    nmse_matrix_db: Interval | None
    ser: Interval | None

    def to_dict(self) -> dict[str, Any]:
        """Flat, for a table."""
        values = {"estimator": self.estimator, **self.point.resolved()}
        values |= {"trials": self.trials, "seed": self.seed}
        for name in ("nmse_gains_db", "nmse_matrix_db", "ser"):
            interval = getattr(self, name)
            ends = asdict(interval) if interval else {}
            values |= {name: ends.get("value")}
            values |= {f"{name}_{end}": ends.get(end) for end in ("low", "high")}
        return values


def estimators_to_run(named: Sequence[str]) -> tuple[str, ...]:
    """Those named, or else all that are installed. The two references always run anyway."""
    names = named or dict.fromkeys([*BUILT_IN_ORDER, *plugin_names("estimator")])
    return tuple(name for name in dict.fromkeys(names) if name not in (BOUND, PERFECT))


def panel_comparisons(
    name: str, settings: Mapping[str, Any], named: Sequence[str]
) -> list[Comparison]:
    """A panel's points, with ``settings`` changing what it does not fix itself."""
    if name not in PANELS:
        raise InputError(f"There is no panel {name!r}. Choose from {', '.join(PANELS)}.")
    panel = PANELS[name]
    names = tuple(e for e in estimators_to_run(named) if named or e not in panel.left_out)
    return [(OperatingPoint.parse({**settings, **fixed}), names) for fixed in panel.grid]


def measure(
    comparisons: Sequence[Comparison],
    *,
    trials: int,
    seed: int,
    workers: int | None,
) -> dict[Comparison, list[Row]]:
    """Each comparison's rows. A comparison that is listed twice runs once."""
    for option, value, least, most in (
        ("--trials", trials, 1, MAX_TRIALS),
        ("--seed", seed, 0, 2**63 - 1),
    ):
        if not least <= value <= most:
            raise InputError(f"{option} {value} is out of range. Give {least} to {most}.")
    distinct = list(dict.fromkeys(comparisons))
    for _, names in distinct:
        _estimators(names, Path.cwd())  # A misspelt name fails now, not minutes from now.
    tasks = [(comparison, number) for comparison in distinct for number in range(trials)]
    outcomes: dict[tuple[Comparison, int], dict[str, TrialErrors]] = {}

    def finish(
        task: tuple[Comparison, int], outcome: dict[str, TrialErrors] | WorkerLostError
    ) -> None:
        if isinstance(outcome, WorkerLostError):
            raise outcome
        outcomes[task] = outcome
        report_progress(len(outcomes) / len(tasks))

    with open_pool(workers) as pool:
        pool.run(tasks, lambda task: partial(_run_trial, task[0], seed, task[1]), finish)
    return {
        comparison: _fold(comparison[0], seed, [outcomes[comparison, n] for n in range(trials)])
        for comparison in distinct
    }


def _run_trial(comparison: Comparison, seed: int, number: int) -> dict[str, TrialErrors]:
    point, names = comparison
    return score_trial(point, draw_trial(point, seed, number), _estimators(names, Path.cwd()))


@cache
def _estimators(names: tuple[str, ...], folder: Path) -> dict[str, Estimator]:
    return {name: load_estimator(name, [folder]) for name in names}


def _fold(point: OperatingPoint, seed: int, trials: list[dict[str, TrialErrors]]) -> list[Row]:
    frame = point.frame
    n_symbols = frame.n_leds * frame.modem.n_symbols

    def row(name: str) -> Row:
        gains, matrix, errors = zip(*(trial[name] for trial in trials), strict=True)
        return Row(
            estimator=name,
            point=point,
            trials=len(trials),
            seed=seed,
            nmse_gains_db=None if name == PERFECT else mean_in_db(np.array(gains)),
            nmse_matrix_db=None if name == PERFECT else mean_in_db(np.array(matrix)),
            ser=None if name == BOUND else error_rate(np.array(errors), n_symbols),
        )

    return [row(name) for name in trials[0]]
