"""Frame synchronisation: finding preambles, timing them finely, and reading their headers."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft
from scipy.special import chdtri

from calibration.dsp.resampling import BandLimited, decimated
from calibration.dsp.timing import common_period, explained_share, sliding_dot, strongest_peaks
from drivers.base.arrays import TINY, Complex, Integers, Real, Samples
from testbed.phy.drive import pulse_filtered
from testbed.phy.framing import preamble_chips, sound
from testbed.phy.header import HEADER_CHIPS, Header, parse_headers
from testbed.phy.settings import FrameSettings
from testbed.phy.small_matrices import small_product, small_solve

MAX_CLOCK_OFFSET = 3000e-6
_FALSE_ALARMS = 1e-6  # At each position. The header's CRC weeds out those that pass.
_WEAKEST_FINGER = 0.25  # Of the strongest path; below it lie the correlation's own sidelobes.
_NEWTON_STEPS = 5
_SETTLED_CHIPS = 1e-3  # A step leaves about a tenth of itself to go.
_COMPARED_PREAMBLES = 12
_CHANGED = 0.005  # Of the paths' energy: what a timing error of a twentieth of a chip looks like.
_GAIN_RANGE = 2.0  # How far one link's gain may move against the others'.
_HARMLESS_SCATTER_CHIPS = 0.02  # Its error lies 29 dB down.
_CLEAR_ROLLOFF = 0.1  # The least that gives a chip-rate line.
_MOST_PULL_CHIPS = 0.035  # Of the correlation's sidelobes on that line's phase.
_USUAL_CLOCK_OFFSET = 200e-6  # Two crystals' worst case.
_SIGMAS = 3.0
_SEARCH_STEPS = 2001
_LEAST_NOISE = 1e-3  # Of the signal. The header's code needs no more, and its filter stays short.


@dataclass(frozen=True, eq=False)
class ChipReader:
    """A recording that can be read at any time, counted in nominal chips from its start."""

    signal: BandLimited
    samples_per_chip: float

    @classmethod
    def matched(cls, samples: Samples | Real, samples_per_chip: float, rolloff: float) -> Self:
        """Behind the matched filter, from ``(channel, sample)`` at any level."""
        kept, step = decimated(samples, (1 + rolloff) / 2 / samples_per_chip)
        per_chip = samples_per_chip / step
        return cls(pulse_filtered(kept, per_chip, rolloff, np.float32), per_chip)

    def at(self, times: Real, phases: Real | None = None) -> Real:
        """``(channel, *times.shape)``. Each channel may be read later by its own phase."""
        if phases is None:
            return self.signal.at(times * self.samples_per_chip)
        return np.concatenate(
            [
                self.signal.at((times + phase) * self.samples_per_chip, slice(channel, channel + 1))
                for channel, phase in enumerate(phases)
            ]
        )


@dataclass(frozen=True, eq=False)
class Preambles:
    """Likely preambles, in order of time.

    Attributes:
        times: Of the middle of each (chip ``preamble_length // 2``), in nominal chips.
        phases: For each channel, how much later it is best sampled, in chips.
        strengths: For each channel, the energy that the preambles explain.
        jitter_chips: The times' standard error.
    """

    times: Real
    phases: Real
    strengths: Real
    jitter_chips: float


def find_preambles(reader: ChipReader, n_chips: int, frame: FrameSettings) -> Preambles | None:
    """Search ``n_chips`` of a recording whose spectrum has been prewhitened.

    In noise, the squared correlation coefficients summed over all links are chi-square.
    """
    if n_chips < frame.preamble_length:
        return None
    references = _references(frame)
    halves = reader.signal.roughly(reader.samples_per_chip / 2, 2 * n_chips)
    n_used = references.shape[-1] // 2
    # The references skip every other sample, so they can explain half of the energy at most.
    score = 2 * explained_share(halves, references)
    threshold = chdtri(len(halves) * frame.n_leds, _FALSE_ALARMS) / n_used
    peaks = strongest_peaks(
        score,
        threshold=threshold,
        spacing=frame.preamble_length,
        limit=3 * (n_chips // frame.frame_chips) + 8,
    )
    if not len(peaks):
        return None
    starts, jitter = _align(reader, peaks / 2, references, frame.reach_chips)
    clear = score[peaks] > score[peaks[0]] / 2
    if _paths_change(reader, starts[clear], references, frame.reach_chips):
        lines = _chip_rate_lines(reader, starts, references, frame.reach_chips)[0]
        clearest = lines[:, np.argmax(np.abs(lines).sum(axis=0))]
        skews = np.exp(1j * np.angle(clearest.conj() @ lines))
        starts = _on_one_period(starts, lines @ skews.conj(), frame)
    lines, strengths = _chip_rate_lines(reader, starts[clear], references, frame.reach_chips)
    phases = np.angle(lines.sum(axis=0)) / (2 * math.pi)
    middles = starts - frame.reach_chips + frame.preamble_length // 2
    if frame.rolloff < _CLEAR_ROLLOFF:
        phases += _phase_errors(reader, starts[clear] - frame.reach_chips, phases, frame)
    return Preambles(np.sort(middles), phases, strengths, float(np.median(jitter[clear])))


def _references(frame: FrameSettings) -> Real:
    """The preambles at two samples a chip, less their ends, where data would bias the timing."""
    inner = preamble_chips(frame)[:, frame.reach_chips : -frame.reach_chips]
    references = np.zeros((frame.n_leds, 2 * inner.shape[1]))
    references[:, ::2] = inner
    return references


def _snippets(reader: ChipReader, starts: Real, n_halves: int, margin_chips: float) -> Real:
    """``(preamble, channel, half chip)``, each of unit energy, with a margin on both sides."""
    offsets = np.arange(n_halves + round(4 * margin_chips)) / 2 - margin_chips
    snippets = reader.at(starts[:, None] + offsets).swapaxes(0, 1)
    unit: Real = snippets / (np.linalg.norm(snippets, axis=-1, keepdims=True) + TINY)
    return unit


def _align(reader: ChipReader, starts: Real, references: Real, reach: int) -> tuple[Real, Real]:
    """Time every preamble against all paths of the first, the strongest.

    A correlation's own peak would hop between two paths or two LEDs of like strength.

    Returns:
        The better starts, and the standard error of each.
    """
    n_halves = references.shape[-1]
    strongest = _snippets(reader, starts[:1], n_halves, reach)[0]
    fingers = sliding_dot(strongest[:, None], references)
    fingers[np.abs(fingers) < _WEAKEST_FINGER * np.abs(fingers).max()] = 0
    template = np.array(
        [sum(map(np.convolve, channel_fingers, references)) for channel_fingers in fingers]
    )

    matches = sliding_dot(_snippets(reader, starts, n_halves, 2 * reach), template).sum(axis=1)
    starts = starts + np.argmax(np.abs(matches), axis=1) / 2 - reach
    shifted = np.stack([np.pad(template, ((0, 0), (k, 2 - k))).ravel() for k in range(3)], axis=1)
    around, moving = np.zeros((len(starts), 3)), np.arange(len(starts))
    for _ in range(_NEWTON_STEPS):
        snippets = _snippets(reader, starts[moving], n_halves, reach + 0.5)
        around[moving] = snippets.reshape(len(moving), -1) @ shifted
        early, centre, late = (around * np.sign(around[:, 1:2])).T
        bend = np.maximum(2 * centre - early - late, 1e-3 * centre + TINY)
        steps = np.clip((late - early) / (4 * bend), -0.5, 0.5)[moving]
        starts[moving] += steps
        if not len(moving := moving[np.abs(steps) > _SETTLED_CHIPS]):
            break

    fit = np.clip(centre / np.linalg.norm(template, axis=-1).sum(), 1e-3, 0.999) ** 2
    sharpness = 4 * bend / (centre + TINY)
    return starts, np.sqrt((1 - fit) / (fit * sharpness * n_halves / 2))


def _paths_change(reader: ChipReader, starts: Real, references: Real, reach: int) -> bool:
    """Whether most preambles show other paths than the first, by more than noise would.

    Links that only grow or fade a little, as under a hand, leave the timing alone. They do not
    count, because preambles that are put on one period no longer show a short dropout.
    """
    snippets = _snippets(reader, starts[:_COMPARED_PREAMBLES], references.shape[-1], reach)
    fingers = sliding_dot(snippets[:, :, None], references)
    is_strong = np.any(np.abs(fingers) > _WEAKEST_FINGER * np.abs(fingers).max(), axis=0)
    first = fingers[0] * is_strong
    later = fingers[1:] * is_strong  # (preamble, channel, led, delay)
    shared, sizes = np.sum(later * first, axis=-1), np.sum(first**2, axis=-1) + TINY
    common = shared.sum(axis=(1, 2), keepdims=True) / sizes.sum()
    own = np.clip(shared / sizes, *np.sort([common / _GAIN_RANGE, common * _GAIN_RANGE], axis=0))
    unlike, beyond_gains = (
        np.sum((later - gain[..., None] * first) ** 2 - _CHANGED * later**2, axis=(1, 2, 3))
        for gain in (common, own)
    )
    by_noise = is_strong.sum()  # A snippet of unit energy gives each finger a variance below 1.
    return len(starts) > 1 and bool(min(np.median(unlike), beyond_gains.max()) > by_noise)


def _chip_rate_lines(
    reader: ChipReader, starts: Real, references: Real, reach: int
) -> tuple[Complex, Real]:
    """Square-law timing: the chip-rate line of the correlation's power, at four samples a chip.

    Sampling where the chips hold the most energy keeps the band's edge from fading.

    Returns:
        ``(preamble, channel)``, whose angle is that phase; and each channel's energy.
    """
    turn = np.zeros((len(starts), len(reader.signal.spectrum)), dtype=complex)
    for quarter in (0, 1):
        snippets = _snippets(reader, starts + quarter / 4, references.shape[-1], reach)
        power = np.sum(sliding_dot(snippets[:, :, None], references) ** 2, axis=2)
        quarters = np.arange(quarter, 8 * reach, 2)
        weights = np.sin(np.pi * quarters / (8 * reach)) ** 2 * 1j**quarters
        turn += power[..., :-1] @ weights
    return turn, power.sum(axis=(0, 2))


def _phase_errors(reader: ChipReader, firsts: Real, phases: Real, frame: FrameSettings) -> Real:
    """The same line in fitted taps, which have no sidelobes to pull a weak one aside.

    At a narrow roll-off, a hundredth of a chip gives the band's edge a tail past a short prefix.
    """
    times = firsts[:_COMPARED_PREAMBLES, None] + np.arange(frame.preamble_length)
    energies = [
        np.sum(sound(reader.at(times + quarter / 4, phases), frame).taps ** 2, axis=(2, 3))
        for quarter in range(4)
    ]
    lines = np.tensordot(1j ** np.arange(4), energies, 1)  # (channel, preamble)
    errors = np.angle(lines) / (2 * math.pi)
    # Noise and distortion pull the fit more than the correlation, so it counts only without them.
    is_clean = np.abs(errors).max(axis=1) < _MOST_PULL_CHIPS
    is_clean &= errors.std(axis=1) < _MOST_PULL_CHIPS / 4
    return np.asarray(errors.mean(axis=1) * is_clean)


def _on_one_period(times: Real, lines: Complex, frame: FrameSettings) -> Real:
    """The times, in any order, of preambles whose paths change, put on one straight line.

    Their correlation peaks wander by whole chips, though the clocks do not. The fine rate comes
    from each one's chip-rate line, which paths that are whole chips apart leave alone.
    """
    reach, nominal = frame.reach_chips, frame.frame_chips
    spread = MAX_CLOCK_OFFSET + reach / nominal
    period = common_period(times, nominal=nominal, spread=spread, tolerance=reach)
    runs = _runs(times, period, reach / 2) if period else []
    if not runs:
        return times
    counts = [np.round((times[run] - times[run[0]]) / period) for run in runs]
    counts = [count - count.mean() for count in counts]
    frames, seen = np.hstack(counts), np.hstack([times[run] - times[run].mean() for run in runs])
    rough = float(frames @ seen / (frames @ frames))
    n_spare = len(frames) - len(runs) - 1
    scatter = np.sqrt(np.sum((seen - rough * frames) ** 2) / n_spare) if n_spare > 1 else reach / 8
    has_line = frame.rolloff >= _CLEAR_ROLLOFF
    if scatter < _HARMLESS_SCATTER_CHIPS and not has_line:
        return times

    variance = scatter**2 / (frames @ frames)
    rough += (nominal - rough) * variance / (variance + (_USUAL_CLOCK_OFFSET * nominal) ** 2)
    # Paths that change slowly move the peaks steadily, so a small scatter proves nothing.
    width = 0.5 if has_line else min(_SIGMAS * np.sqrt(variance), 0.5)
    periods = rough + np.linspace(-width, width, _SEARCH_STEPS)
    sums = [
        np.exp(2j * np.pi * (times[run] - np.outer(periods, count))) @ lines[run]
        for run, count in zip(runs, counts, strict=True)
    ]
    best = int(np.argmax(np.sum(np.abs(sums), axis=0)))
    steadied = times.copy()
    for run, count, total in zip(runs, counts, sums, strict=True):
        fraction = np.angle(total[best]) / (2 * np.pi)
        steadied[run] = fraction + np.round(times[run].mean() - fraction) + count * periods[best]
    return steadied


def _runs(times: Real, period: float, tolerance: float) -> list[Integers]:
    """The indices of two or more times that are whole frames apart."""
    runs: list[list[int]] = []
    for index in np.argsort(times).tolist():
        for run in reversed(runs):
            n_frames = (times[index] - times[run[-1]]) / period
            if round(n_frames) and abs(n_frames - round(n_frames)) * period <= tolerance:
                run.append(index)
                break
        else:
            runs.append([index])
    return [np.array(run) for run in runs if len(run) > 1]


def read_headers(
    reader: ChipReader, preambles: Preambles, clock_ratio: float, frame: FrameSettings
) -> list[Header | None]:
    """The header behind each; ``None`` where it cannot be read."""
    margin = 3 * frame.reach_chips
    offsets = np.arange(frame.sync_chips + margin) - frame.preamble_length // 2
    fields = reader.at(preambles.times[:, None] + offsets * clock_ratio, preambles.phases)
    return parse_headers(_equalised(fields, frame, margin))


def _equalised(fields: Real, frame: FrameSettings, margin: int) -> Real:
    """LMMSE from ``(channel, field, chip)`` to each LED's header chips, by their own preamble."""
    sounding = sound(fields, frame)
    noise = sounding.noise_variance + _LEAST_NOISE * np.mean(fields**2, axis=-1)
    weights = 1 / np.sqrt(noise + TINY)[..., None]
    n_fft = fft.next_fast_len(HEADER_CHIPS + 2 * margin, real=True)
    response = fft.rfft(sounding.clear_taps * weights[..., None], n_fft).transpose(1, 3, 0, 2)
    received = fft.rfft(fields[..., frame.preamble_length - margin :] * weights, n_fft)
    adjoint = response.conj().swapaxes(2, 3)  # (field, frequency, led, channel)
    spectra = small_solve(
        small_product(adjoint, response) + np.eye(frame.n_leds),
        small_product(adjoint, received.transpose(1, 2, 0)[..., None]),
    )
    chips: Real = fft.irfft(spectra[..., 0].swapaxes(1, 2), n_fft)
    start = margin - frame.reach_chips  # The taps begin that much before delay 0.
    return chips[..., start : start + HEADER_CHIPS]
