"""The ways that light takes from each LED to each photodiode: straight, and by a room's surfaces.

A line of sight of length d, at an angle phi from the lamp's axis and psi from the photodiode's, has
the gain (Barry et al., eqs. (4) to (9); Komine and Nakagawa, eqs. (6) to (8))

    H = (m + 1) / (2 pi d^2) cos^m(phi) A g cos(psi)    for psi within the field of view,

where m is the Lambertian order, A the area and g the concentrator's gain.

A room is cut into matt patches. A patch e receives as a bare photodiode, and sends the share rho on
as a lamp of order 1. The response after k reflections is a sum of convolutions (Barry et al.,
eqs. (10) to (13)):

    h_k(t; lamp, photodiode) = sum_e rho_e h_0(t; lamp, e) * h_k-1(t; e, photodiode).

What each patch sends out, and when, depends on the lamps alone. It is worked out once, and a
photodiode anywhere only gathers it. The first and last legs use patches cut 16 times finer.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from scipy import sparse

from calibration.dsp.spectrum import phasors
from drivers.base.arrays import TINY, Complex, Integers, Real
from drivers.base.errors import InputError
from sim_backend.settings import DetectorSettings, LampSettings, RoomSettings, SimSettings, Vector

LIGHT_M_PER_S = 299_792_458.0
_PANEL_POINTS = 4  # Along each side.

_N_ECHOES = 4  # One for each wall. Another number would change what every echo_seed draws.
LATEST_ECHO = 3  # In units of the mean delay.
_POINTS_PER_TURN = 512  # Of the latest path's phase. Lines between so many err by -94 dB.
_MOST_PHASORS = 1 << 22  # At a time.
_CUTS = 4  # Of a patch's side, into fine ones.
_FINE = _CUTS**2
_MAX_CELLS = 1 << 24  # Patches times lamps times time bins: 128 MB of doubles.


def lambertian_order(half_angle_deg: float) -> float:
    """``m = -ln 2 / ln cos(half angle)``.

    >>> round(lambertian_order(60), 9)
    1.0
    """
    return -math.log(2) / math.log(math.cos(math.radians(half_angle_deg)))


def _unit_vector(direction: Vector) -> Real:
    axis: Real = np.array(direction) / math.hypot(*direction)
    return axis


def rays(starts_m: Real, ends_m: Real) -> tuple[Real, Real]:
    """Directions ``(..., 3)`` and lengths. A ray of no length has no direction."""
    steps_m = ends_m - starts_m
    lengths_m = np.sqrt(np.einsum("...k,...k", steps_m, steps_m))
    return steps_m / np.maximum(lengths_m, 1e-12)[..., None], lengths_m


def lamp_points_m(lamp: LampSettings) -> Real:
    """``(point, 3)``: the equal sources that stand for a lamp."""
    centre_m = np.array([lamp.position_m], dtype=float)
    if not lamp.side_m:
        return centre_m
    axis = _unit_vector(lamp.aim)
    across = _unit_vector(tuple(np.cross(axis, np.eye(3)[np.argmin(np.abs(axis))])))
    steps_m = ((np.arange(_PANEL_POINTS) + 0.5) / _PANEL_POINTS - 0.5) * lamp.side_m
    offsets_m = steps_m[:, None, None] * across + steps_m[:, None] * np.cross(axis, across)
    points_m: Real = centre_m + offsets_m.reshape(-1, 3)
    return points_m


def intensity_per_sr(lamp: LampSettings, directions: Real) -> Real:
    """For each watt: ``(m + 1) / (2 pi) cos^m(phi)``."""
    order = lambertian_order(lamp.half_angle_deg)
    shape: Real = np.maximum(directions @ _unit_vector(lamp.aim), 0) ** order
    return (order + 1) / (2 * math.pi) * shape


def aperture_m2(detector: DetectorSettings) -> float:
    """The area that collects light on the axis: ``A g``, with ``g = n^2 / sin^2(FOV)``."""
    area_m2 = detector.area_mm2 * 1e-6
    if detector.concentrator_index is None:
        return area_m2
    sine = math.sin(math.radians(detector.field_of_view_deg))
    return area_m2 * (detector.concentrator_index / sine) ** 2


def seen_area_m2(detector: DetectorSettings, directions: Real) -> Real:
    """The area that collects light which travels in these directions."""
    cosines = -directions @ _unit_vector(detector.aim)
    is_seen = cosines >= math.cos(math.radians(detector.field_of_view_deg))
    return np.where(is_seen, aperture_m2(detector) * cosines, 0.0)


def line_of_sight(lamp: LampSettings, detector: DetectorSettings, at_m: Real) -> tuple[Real, Real]:
    """The gain and the delay from each of a lamp's points to a photodiode at ``at_m``."""
    directions, lengths_m = rays(lamp_points_m(lamp), at_m)
    steradians = seen_area_m2(detector, directions) / np.maximum(lengths_m, 1e-12) ** 2
    # The formula is for a small detector, and would pass more than all the light to a near one.
    gains = np.minimum(intensity_per_sr(lamp, directions) * steradians, 1)
    return gains / len(gains), lengths_m / LIGHT_M_PER_S


@dataclass(frozen=True, eq=False)
class Paths:
    """A multipath channel, ``h(t) = sum_p gain_p delta(t - delay_p)`` for each link.

    Both arrays are ``(photodiode, led, path)``.
    """

    gains: Real
    delays_s: Real

    @classmethod
    def draw(cls, settings: SimSettings, n_photodiodes: int, n_leds: int) -> Self:
        """A line of sight and echoes for each link. Photodiode r faces LED r, modulo the LEDs.

        This model is our own, for a bench without geometry. The echoes are equally strong, and
        their delays have a triangular density, whose mean is a third of its end.
        """
        rng = np.random.default_rng(settings.echo_seed)
        links = (n_photodiodes, n_leds)
        echoes = rng.triangular(0, 0, LATEST_ECHO, (*links, _N_ECHOES)) * settings.echo_delay_s
        shares = np.array([1 - settings.echo_share, *[settings.echo_share / _N_ECHOES] * _N_ECHOES])
        facing = np.arange(n_photodiodes)[:, None] % n_leds == np.arange(n_leds)
        matrix = np.where(facing, 1.0, settings.crosstalk)
        for number, lamp in settings.led.items():
            if lamp.crosstalk:
                matrix[:, int(number) - 1] = lamp.crosstalk
        gains = matrix[..., None] * shares
        return cls(gains, np.concatenate([np.zeros((*links, 1)), echoes], axis=-1))

    @classmethod
    def gather(cls, links: Sequence[Sequence[tuple[Real, Real]]]) -> Self:
        """From each photodiode's links, as gains and delays of any lengths."""
        n_paths = max(len(gains) for row in links for gains, _ in row)
        both = np.zeros((2, len(links), len(links[0]), n_paths))
        for row, led in np.ndindex(*both.shape[1:3]):
            both[:, row, led, : len(links[row][led][0])] = links[row][led]
        return cls(both[0], both[1])

    def mix(self, spectra: Complex, bin_hz: float) -> Complex:
        """From ``(led, bin)`` to ``(photodiode, bin)``."""
        mixed = np.zeros((len(self.gains), spectra.shape[1]), dtype=complex)
        for row, led in np.ndindex(*self.gains.shape[:2]):
            mixed[row] += self.response(row, led, bin_hz, spectra.shape[1]) * spectra[led]
        return mixed

    def response(self, row: int, led: int, bin_hz: float, n_bins: int) -> Complex:
        """One link's ``H(f) = sum_p gain_p exp(-2 pi j f delay_p)``, from 0 Hz.

        That of many paths is found at few bins, and interpolated.
        """
        gains, turns = self.gains[row, led], -self.delays_s[row, led] * bin_hz
        step = 1
        if len(gains) > 1 + _N_ECHOES:
            step = max(int(1 / max(_POINTS_PER_TURN * np.abs(turns).max(), 1 / n_bins)), 1)
        n_points = -(-(n_bins - 1) // step) + 1
        chunk = max(_MOST_PHASORS // n_points, 1)
        points: Complex = np.zeros(n_points, dtype=complex)
        for at in range(0, len(gains), chunk):
            points += gains[at : at + chunk] @ phasors(turns[at : at + chunk] * step, n_points)
        if step > 1:
            points = np.interp(np.arange(n_bins) / step, np.arange(n_points), points)
        return points


@dataclass(frozen=True, eq=False)
class _Patches:
    """The room's six surfaces, cut into flat Lambertian reflectors."""

    centres_m: Real
    normals: Real
    areas_m2: Real
    reflectivities: Real

    @classmethod
    def tile(cls, room: RoomSettings, side_m: float, cuts: int) -> Self:
        """The ``cuts**2`` pieces of each patch follow one another."""
        walls = room.wall_reflectivity * (4 // len(room.wall_reflectivity))
        faces = []
        for face, share in enumerate([*walls, room.floor_reflectivity, room.ceiling_reflectivity]):
            axis, is_far = divmod(face, 2)
            others = [other for other in range(3) if other != axis]
            sides_m = np.take(room.size_m, others)
            counts = np.maximum(np.round(sides_m / side_m), 1).astype(int)
            cells = np.indices((*counts, cuts, cuts)).reshape(4, -1).T
            n = len(cells)
            centres_m = np.full((n, 3), is_far * room.size_m[axis], dtype=float)
            centres_m[:, others] = (cells[:, :2] + (cells[:, 2:] + 0.5) / cuts) * sides_m / counts
            normals = np.tile(np.eye(3)[axis] * (1 - 2 * is_far), (n, 1))
            faces.append((centres_m, normals, np.full(n, sides_m.prod() / n), np.full(n, share)))
        # Stored axis by axis, the rays to all patches are quicker to find.
        return cls(*(np.asfortranarray(np.concatenate(each)) for each in zip(*faces, strict=True)))

    def seen_from(self, at_m: Real) -> tuple[Real, Real, Real]:
        """The directions from the patches to a point, their distances and their solid angles."""
        directions, lengths_m = rays(self.centres_m, at_m)
        facing = np.maximum(np.einsum("nk,nk->n", directions, self.normals), 0)
        # As for a disc, so that a patch next to the point stays finite.
        steradians = facing * self.areas_m2 / (lengths_m**2 + self.areas_m2 / math.pi)
        return directions, lengths_m, steradians


@dataclass(frozen=True, eq=False)
class LitRoom:
    """What the surfaces send out for each watt from each lamp.

    Attributes:
        first, first_m: ``(lamp, fine patch)``: the first reflection, and the way it has come.
        later: ``(patch, bin, lamp)``: all further reflections, in bins of ``bin_m`` of travel.
        totals: ``(reflection - 2, patch, lamp)``: the same, one reflection at a time.
    """

    fine: _Patches
    bin_m: float
    first: Real
    first_m: Real
    later: Real
    totals: Real

    def gains(self, detector: DetectorSettings, at_m: Real) -> Real:
        """``(lamp, reflection - 1)``: the share of each lamp's light that a photodiode gets."""
        shares, _ = self._last_leg(detector, at_m)
        return np.vstack([self.first @ shares, _by_patch(shares) @ self.totals]).T

    def impulses(self, detector: DetectorSettings, at_m: Real) -> tuple[Real, Real]:
        """Gains ``(lamp, bin)``, and each bin's delay. Their number is the same everywhere."""
        shares, lengths_m = self._last_leg(detector, at_m)
        n_bins = self.later.shape[1]
        gains: Real = np.array(
            [
                np.bincount(_bins(way_m + lengths_m, self.bin_m), sent * shares, n_bins)[:n_bins]
                for sent, way_m in zip(self.first, self.first_m, strict=True)
            ]
        )
        coarse, lags = _by_patch(shares), _bins(_by_patch(lengths_m), self.bin_m)
        for lag in np.unique(lags):
            arriving = np.tensordot(coarse[lags == lag], self.later[lags == lag], 1)
            gains[:, lag:] += arriving[: n_bins - lag].T
        return gains, np.arange(n_bins) * self.bin_m / LIGHT_M_PER_S

    def _last_leg(self, detector: DetectorSettings, at_m: Real) -> tuple[Real, Real]:
        directions, lengths_m, steradians = self.fine.seen_from(at_m)
        radiances = 1 / (math.pi * self.fine.areas_m2)
        return radiances * steradians * seen_area_m2(detector, directions), lengths_m


@lru_cache(maxsize=2)
def light_room(room: RoomSettings, lamps: tuple[LampSettings, ...]) -> LitRoom:
    """Follow the lamps' light through one reflection or more."""
    x, y, z = room.size_m
    side_m = math.sqrt(2 * (x * y + y * z + z * x) / room.patches)
    patches, fine = _Patches.tile(room, side_m, 1), _Patches.tile(room, side_m, _CUTS)
    bin_m, n_patches = side_m / 2, len(patches.areas_m2)
    leg = math.ceil(math.hypot(x, y, z) / bin_m) + 1  # No ray is longer, in bins.
    shape = (n_patches, (room.reflections + 1) * leg, len(lamps))
    if math.prod(shape) > _MAX_CELLS:
        raise InputError(
            f"This room needs {math.prod(shape):,} values for its reflections, and the limit is "
            f"{_MAX_CELLS:,}. Lower sim.room.patches or sim.room.reflections, or use fewer lamps."
        )
    first = np.array([_incident_shares(lamp, fine, room) for lamp in lamps]) * fine.reflectivities
    first_m = np.array([rays(np.array(lamp.position_m), fine.centres_m)[1] for lamp in lamps])
    sent = np.zeros((n_patches, leg, len(lamps)))
    owners = np.arange(first.shape[1]) // _FINE
    np.add.at(sent, (owners, _bins(first_m, bin_m), np.arange(len(lamps))[:, None]), first)

    later, totals = np.zeros(shape), np.zeros((room.reflections - 1, n_patches, len(lamps)))
    factors = list(_form_factors(patches, bin_m)) if len(totals) else []
    for total in totals:
        n_bins, before = sent.shape[1], sent.reshape(n_patches, -1)
        sent = np.zeros((n_patches, n_bins + leg, len(lamps)))
        for lag, factor in factors:
            sent[:, lag : lag + n_bins] += (factor @ before).reshape(n_patches, n_bins, -1)
        later[:, : n_bins + leg] += sent
        total[:] = sent.sum(axis=1)
    return LitRoom(fine, bin_m, first, first_m, later, totals)


def _incident_shares(lamp: LampSettings, patches: _Patches, room: RoomSettings) -> Real:
    """The share of a lamp's light that falls on each patch."""
    points_m = lamp_points_m(lamp)
    shares = np.zeros(len(patches.areas_m2))
    for point_m in points_m:
        directions, _, steradians = patches.seen_from(point_m)
        shares += intensity_per_sr(lamp, -directions) * steradians / len(points_m)
    # All of it lands, however narrow the beam, unless the lamp shines into the surface it is on.
    is_clear = np.all((points_m > 0) & (points_m < room.size_m))
    return shares / max(float(shares.sum()), TINY if is_clear else 1)


def _form_factors(patches: _Patches, bin_m: float) -> Iterator[tuple[int, "sparse.csr_array"]]:
    """For each lag in bins, ``(to, from)``: each form factor, times the reflectivity there."""
    n = len(patches.areas_m2)
    shares, lags = np.empty((n, n)), np.empty((n, n), dtype=np.int32)
    for source in range(n):
        directions, lengths_m, steradians = patches.seen_from(patches.centres_m[source])
        landing = steradians * np.maximum(-directions @ patches.normals[source], 0)
        shares[:, source] = patches.reflectivities * landing / landing.sum()  # A closed room.
        lags[:, source] = _bins(lengths_m, bin_m)
    places = np.nonzero(shares)
    values, delays = shares[places], lags[places]
    for lag in np.unique(delays):
        chosen = np.flatnonzero(delays == lag)
        entries = values[chosen], (places[0][chosen], places[1][chosen])
        yield int(lag), sparse.csr_array(entries, shape=(n, n))


def _bins(lengths_m: Real, bin_m: float) -> Integers:
    bins: Integers = np.rint(lengths_m / bin_m).astype(np.intp)
    return bins


def _by_patch(fine: Real) -> Real:
    means: Real = fine.reshape(-1, _FINE).mean(axis=1)
    return means
