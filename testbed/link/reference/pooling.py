"""Many reference frames as one response, brought onto the time base of each scored frame.

All references share one shape. Each segment has a gain of its own, a delay that is a straight line
in time, and the slow tail that its high-pass stage left. Only references are fitted, so no frame's
noise or estimate moves its own truth.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.special import fdtri

from calibration.dsp.regression import solve_normal
from calibration.dsp.timing import correlation_delays
from drivers.base.arrays import TINY, Integers, Real
from drivers.base.errors import InputError
from testbed.bench.model import Bench
from testbed.phy.schemes.blocks import BlockScheme

N_REPLICAS = 16
_TAILS_CHIPS = 4  # Beyond any window that the receiver may choose.
_MOST_VALUES = 1 << 25

_ALIGNING_STEPS = 4
_FALSE_ALARM_PROBABILITY = 0.01


@dataclass(frozen=True, eq=False)
class ReferenceFit:
    """One reference frame's least-squares response, and how far its noise may have moved it.

    Attributes:
        response: ``(photodiode, led, half chip)``, from the first lag on. Half chips hold the whole
            band, so it can be moved by any share of a chip.
        replicas: ``(replica, photodiode, led, lag)``: what the noise of separate blocks did to the
            taps. Their outer products add up to the taps' covariance, whatever the noise is like.
    """

    response: Real
    replicas: Real


def lags_for(bench: Bench) -> Integers:
    """The delays that are fitted, in chips after the path that sync follows."""
    reach, n_taps = bench.frame.reach_chips, bench.receiver.taps_for(bench.frame)
    earlier = bench.emulator.n_paths - 1 if bench.emulator.is_on else 0
    return np.arange(-reach - earlier - _TAILS_CHIPS, max(reach, n_taps - reach) + _TAILS_CHIPS + 1)


def check_fit(bench: Bench) -> None:
    """Raise ``InputError`` if the bench asks for a reference that its frame cannot give."""
    if not bench.reference:
        return
    frame = bench.frame
    if not isinstance(frame.modem, BlockScheme):
        raise InputError(
            f"A reference scores a channel estimator, and the scheme {frame.scheme} uses none. "
            "Leave --reference out."
        )
    n_taps, n_chips = frame.n_leds * len(lags_for(bench)), frame.frame_chips - frame.sync_chips
    if n_chips < 4 * n_taps:
        raise InputError(
            f"A reference fits {n_taps} taps, at four symbol periods each, but a frame has "
            f"{n_chips}. Raise frame.n_doppler or frame.n_delay."
        )
    if n_taps * n_chips > _MOST_VALUES:
        raise InputError(
            f"Fitting a reference of {n_taps} taps to {n_chips} samples is past the limit of "
            f"{_MOST_VALUES} for their product. Lower frame.prefix_chips or frame.n_doppler."
        )


def fit_reference(sent: Real, received: Real, lags: Integers, block_chips: int) -> ReferenceFit:
    """Each block's offset is left free, since slow wander gathers there.

    Args:
        sent: ``(led, chip)`` of a payload, with its prefixes.
        received: ``(2, photodiode, chip)``: at those chips, and half a chip later.
    """
    rows = np.arange(lags[-1], sent.shape[1] + lags[0])  # No sync field reaches these.
    blocks = rows // block_chips - rows[0] // block_chips
    starts = np.flatnonzero(np.diff(blocks, prepend=-1))
    delayed = sliding_window_view(sent, len(rows), axis=1)[:, ::-1].reshape(-1, len(rows))
    design = _without_offsets(delayed, starts)
    wanted = _without_offsets(received[..., rows].reshape(-1, len(rows)), starts)
    gram = design @ design.T
    taps = solve_normal(gram, design @ wanted.T).T

    shape = (received.shape[1], len(sent), len(lags))
    left = wanted[: shape[0]] - taps[: shape[0]] @ design
    n_groups = min(N_REPLICAS, len(starts))
    gradients = np.zeros((N_REPLICAS, shape[0], len(gram)))
    for block, (start, stop) in enumerate(zip(starts, [*starts[1:], len(rows)], strict=True)):
        gradients[block % n_groups] += left[:, start:stop] @ design[:, start:stop].T
    n_free = len(rows) - len(starts)
    unbiased = np.sqrt(n_free / max(n_free - len(gram), 1) * n_groups / (n_groups - 1))
    replicas = unbiased * solve_normal(gram, gradients.reshape(-1, len(gram)).T).T
    response = np.moveaxis(taps.reshape(2, *shape), 0, -1).reshape(*shape[:2], -1)
    return ReferenceFit(response, replicas.reshape(N_REPLICAS, *shape))


def _without_offsets(values: Real, starts: Integers) -> Real:
    sizes = np.diff(starts, append=values.shape[1])
    centred: Real = values - np.repeat(np.add.reduceat(values, starts, axis=1) / sizes, sizes, 1)
    return centred


@dataclass(frozen=True, kw_only=True, eq=False)
class References:
    """One photodiode's references in one segment.

    Attributes:
        responses, replicas: Those of ``ReferenceFit``, behind a first axis for the reference.
        places: Each one's index in the segment.
        times: Where the receiver took each frame of the segment to be, in chips.
        is_new: False for a frame that is pooled already. It then only times its segment.
        window: For each lag, 1 if the estimator has a tap there.
    """

    responses: Real
    replicas: Real
    places: Real
    times: Real
    is_new: Real
    window: Real


class PooledResponse:
    """One photodiode's references of several segments, as one response.

    Args:
        metric: ``(led, lag, lag)``. Errors of the taps count as ``e @ metric @ e``.
    """

    def __init__(self, segments: Sequence[References], metric: Real) -> None:
        self._segments, self._metric = segments, metric
        self._shape = segments[0].responses.mean(axis=0)
        for _ in range(2):
            self._delays = [self._delays_of(each) for each in segments]
            aligned = [
                _delayed(each.responses, -self._line(index, each.places)[0])
                for index, each in enumerate(segments)
            ]
            self._gains, self._tails = zip(*map(self._gain_and_tail, aligned), strict=True)
            aligned = [each - tail for each, tail in zip(aligned, self._tails, strict=True)]
            shares = [g * each.is_new for g, each in zip(self._gains, segments, strict=True)]
            self._weight = float(np.sum(np.concatenate(shares) ** 2)) + TINY
            pooled = np.tensordot(np.concatenate(shares), np.concatenate(aligned), 1)
            self._shape = pooled / self._weight
        self._measure_errors()

    def at(self, segment: int, place: int) -> tuple[Real, float, float]:
        """A frame's taps ``(led, lag)``, their error in the estimator's window, and outside it."""
        gain, n_references = self._gains[segment], len(self._segments[segment].places)
        places = np.array([place])
        leverage = self._line(segment, places)[1][0]
        pooled = gain**2 / self._weight
        shares = np.array([1 / n_references, leverage, 1 / n_references, pooled])
        inside = np.sum(self._drifts + (self._noises + self._drifts) * shares)
        return self._taps(segment, places)[0], float(inside), self._outside * pooled

    def _taps(self, segment: int, places: Real) -> Real:
        response = self._gains[segment] * self._shape + self._tails[segment]
        return _delayed(response[None], self._line(segment, places)[0])[..., ::2]

    def _dot(self, first: Real, second: Real) -> Real:
        products: Real = np.sum((first[..., None, :] @ self._metric)[..., 0, :] * second, (-2, -1))
        return products

    def _gain_and_tail(self, aligned: Real) -> tuple[float, Real]:
        terms = np.array([self._shape, *_tails_of(self._shape)])
        taps = terms[..., ::2]
        along = self._dot(taps, aligned.mean(axis=0)[:, ::2])
        weights = np.linalg.pinv(self._dot(taps[:, None], taps)) @ along
        return float(weights[0]), np.tensordot(weights[1:], terms[1:], 1)

    def _delays_of(self, segment: References) -> Real:
        """How much later than the shape each reference stands, in chips."""
        n_fft = 2 * self._shape.shape[-1]
        cross = fft.rfft(segment.responses, n_fft) * fft.rfft(self._shape, n_fft).conj()
        delays = correlation_delays(cross.sum(axis=1), reach=n_fft // 2, fineness=4) / 2
        for _ in range(_ALIGNING_STEPS):
            basis = self._basis(delays)
            gram = self._dot(basis[:, :, None], basis[:, None])
            along = self._dot(basis, segment.responses[:, None, :, ::2])
            gains, slopes = (np.linalg.pinv(gram) @ along[..., None])[..., 0].T
            delays = delays + np.clip(slopes * gains / (gains**2 + TINY), -0.25, 0.25)
        return delays

    def _basis(self, delays: Real) -> Real:
        """``(reference, 2, led, lag)``: the shape at these delays, and its change with them."""
        shape = self._shape[None]
        return np.stack([_delayed(shape, delays, order)[..., ::2] for order in (0, 1)], axis=1)

    def _line(self, index: int, places: Real) -> tuple[Real, Real]:
        """The delays at these places, and their variance over that of one reference's delay.

        The line runs through the frames' true times, so the receiver's clock may bend as it likes.
        """
        segment = self._segments[index]
        known, centre = segment.places, segment.places.mean()
        spread = np.sum((known - centre) ** 2)
        weights = 1 / len(known) + np.outer(places - centre, known - centre) / spread
        times = weights @ (segment.times[known.astype(int)] + self._delays[index])
        return times - segment.times[places.astype(int)], np.sum(weights**2, axis=1)

    def _measure_errors(self) -> None:
        """The references' scatter in gain, delay, tail and shape, against their noise."""
        scatters, noises, outside, rests = np.zeros(4), [], [], []
        for index, segment in enumerate(self._segments):
            basis = self._basis(self._line(index, segment.places)[0])
            basis = np.stack([*basis.swapaxes(0, 1), *_tails_of(basis[:, 0])], axis=1)
            left = segment.responses[..., ::2] - self._taps(index, segment.places)
            scatter = self._split(left[:, None], basis, segment.window)[0]
            noise, rest = self._split(segment.replicas, basis, segment.window)
            scatters += [*scatter[:-1].sum(axis=1), scatter[-1] @ segment.is_new]
            noises.append(noise)
            outside.append(self._dot(segment.replicas, segment.replicas).sum(1) - noise.sum(0))
            rests.append(rest.reshape(-1, *rest.shape[2:]))
        self._noises = np.hstack(noises).mean(axis=1)
        self._outside = float(np.concatenate(outside).mean())

        n_all, n_new = sum(map(len, outside)), sum(s.is_new.sum() for s in self._segments)
        counts = np.array([*(n_all - len(outside) * np.array([1, 2, 1])), n_new - 1])
        freedom = np.maximum(counts, 1) * [1, 1, 1, self._dimensions(np.concatenate(rests))]
        chance = fdtri(freedom, (N_REPLICAS - 1) * freedom, 1 - _FALSE_ALARM_PROBABILITY)
        scatters = np.where(counts > 0, scatters / np.maximum(counts, 1), 0)
        self._drifts = np.where(scatters > chance * self._noises, scatters - self._noises, 0)

    def _split(self, errors: Real, basis: Real, window: Real) -> tuple[Real, Real]:
        """The energy of ``(reference, replica, led, lag)`` as ``(part, reference)``, and the rest.

        Gain and delay drift most. Apart from the other taps' noise, a little of that shows.
        """
        errors, directions = errors * window, basis[:, None] * window
        units: list[Real] = []
        for direction in np.moveaxis(directions, 2, 0):
            apart = direction - sum(u * self._dot(u, direction)[..., None, None] for u in units)
            units.append(apart / np.sqrt(self._dot(apart, apart) + TINY)[..., None, None])
        along = [self._dot(unit, errors) for unit in units]
        rest = errors - sum(a[..., None, None] * unit for a, unit in zip(along, units, strict=True))
        gain, delay, *tails = np.square(along)
        return np.sum([gain, delay, np.sum(tails, axis=0), self._dot(rest, rest)], axis=2), rest

    def _dimensions(self, noises: Real) -> float:
        """How many equal, independent values would make this noise's energy vary as much."""
        weighted = (noises[..., None, :] @ self._metric).reshape(len(noises), -1)
        products = weighted @ noises.reshape(len(noises), -1).T
        size = np.trace(products) + TINY
        others = np.sum((products / size) ** 2) - np.sum((np.diag(products) / size) ** 2)
        return float(np.clip(1 / (others + TINY), 1, noises[0].size))


def _tails_of(responses: Real) -> tuple[Real, Real]:
    """What another corner adds to a response, and what another cut of the slowest band adds."""
    step = np.cumsum(responses, axis=-1) - responses / 2
    return step, np.broadcast_to(step[..., -1:], step.shape)


def _delayed(responses: Real, delays: Real, order: int = 0) -> Real:
    """``(reference, led, half chip)``, later by so many chips; or a derivative by that delay."""
    length = responses.shape[-1]
    turn = -4j * np.pi * fft.rfftfreq(2 * length)
    spectra = fft.rfft(responses, 2 * length) * turn**order * np.exp(delays[:, None, None] * turn)
    moved: Real = fft.irfft(spectra, 2 * length)[..., :length]
    return moved
