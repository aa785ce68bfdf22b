"""One trial: a frame through the paper's channel, met by every estimator in turn.

From the paper's equations to the code, under ``testbed/phy`` but for the channel:

    Precoders D and P               schemes/otfs.py              chirp_unitary
    AP-STS, symmetry, ISFFT, Ptx    schemes/otfs.py              OtfsGrid.modulate
    Delay profile, r(p)             sim_backend/paper.py         PaperChannel
    Prx, SFFT, Y D and Y P          schemes/otfs.py              OtfsGrid.separate
    Doppler grid, dictionaries      estimation/doppler_model.py  doppler_grid, DopplerModel.gram
    E-step, update of gamma         estimation/evidence.py       Evidence.posterior, next_gamma
    Algorithms 1 and 2              estimation/dd_pbl.py, dd_dbl.py
    Xi and the LMMSE detector       estimation/doppler_model.py  expected_normal, equalise
    LMMSE, OMP and FOCUSS           estimation/baselines.py
    NMSE, perfect CSI, BCRLB        here                         Truth
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from drivers.base.arrays import Complex, Integers, Real
from sim_backend.paper import PaperChannel, complex_noise
from testbed.jobs.paper.setups import OperatingPoint
from testbed.phy.drive import bias_and_clip
from testbed.phy.estimation.contract import Estimator, Observation, SoftSymbols
from testbed.phy.estimation.doppler_model import DopplerModel, doppler_grid
from testbed.phy.schemes.otfs import Otfs, OtfsDemodulator, OtfsGrid
from testbed.phy.sequences import known_bits
from testbed.phy.settings import FrameSettings, ReceiverSettings, WaveformSettings

BOUND, PERFECT = "bcrlb", "perfect"
_RAMP_TOLERANCE = 1e-5  # What it drops of a Doppler ramp lies 100 dB down.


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
class Realisation:
    """What was sent, as ``(led, symbol)``, the channel, and the blocks that arrived."""

    symbols: Complex
    channel: PaperChannel
    blocks: Complex


def draw_trial(point: OperatingPoint, seed: int, number: int) -> Realisation:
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
    return Realisation(
        symbols, channel, blocks + complex_noise(rng, blocks.shape, point.noise_variance)
    )


def score_trial(
    point: OperatingPoint, trial: Realisation, estimators: Mapping[str, Estimator]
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
