"""Faults of the linear response: too little bandwidth, a high-pass, and echoes past the prefix."""

import math

import numpy as np
from scipy import fft
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter

from calibration.dsp.resampling import BandLimited, cosine_edge
from calibration.record import Calibration, Link, Photodiode
from drivers.base.arrays import TINY, Real
from drivers.base.units import format_quantity
from testbed.jobs.doctor.costs import SERIOUS_DB, Fault, Twin, changed, each_link, each_photodiode
from testbed.jobs.doctor.examination import Examination
from testbed.link.metrics import decibels
from testbed.phy.drive import pulse_edges
from testbed.phy.settings import FrameSettings

_SLIGHT_DROOP_DB, _PLAIN_DROOP_DB = 1.5, 4.0  # Nearly every LED droops a little.
_BEYOND_ECHOES_DB = 12.0  # More droop than an echo of 0.6 can give.
_RIPPLE = 1.12  # A roll-off's power never rises by this from one band to the next.
_HARMLESS_CORNER = 0.002  # Of the chip rate. What it cuts lies 22 dB under the signal.
_LEAST_ISI = 10**-4.5  # The ringing of a sound converter's own filter stays below it.
_USUAL_PREFIX = 16
_OUT_OF_BAND = 1e-3  # The weight that keeps a filter tame where there is no signal.


def bandwidth(seen: Examination, twin: Twin, *, has_isi: bool) -> Fault | None:
    """Judged on wide bands up to half the chip rate, so echoes and a converter's edge stay out."""
    if seen.is_shaped:
        return None
    calibration, frame = twin.calibration, seen.bench.frame
    half_rate = frame.chip_rate_hz / 2 / calibration.sample_rate_hz

    def band_powers(link: Link, n_bands: int) -> Real:
        n_fft = max(len(link.impulse), math.ceil(256 / half_rate))
        power = np.abs(fft.rfft(link.impulse, n_fft)[: int(half_rate * n_fft)]) ** 2 + TINY
        return np.array([band.mean() for band in np.array_split(power, n_bands)])

    def droop_db(link: Link) -> float:
        bottom, *_, top = band_powers(link, 4)
        return decibels(bottom / top)

    links = [max(each.links, key=lambda link: abs(link.gain)) for each in calibration.photodiodes]
    link = max(links, key=droop_db)
    worst_db, bands = droop_db(link), band_powers(link, 16)
    is_rolloff = worst_db > _PLAIN_DROOP_DB and np.all(bands[1:] < _RIPPLE * bands[:-1])
    # A flat path has no echoes either, so it would take the credit for mending the prefix.
    if worst_db < (_BEYOND_ECHOES_DB if has_isi and not is_rolloff else _SLIGHT_DROOP_DB):
        return None
    reach = math.ceil(frame.reach_chips / 2 / half_rate)
    corner_hz = link.bandwidth_hz or frame.chip_rate_hz / 2
    top = format_quantity(frame.bandwidth_hz, "Hz", 3)
    return Fault(
        code="bandwidth",
        measured=(
            f"The top quarter of the band, which ends at {top}, "
            f"arrives {worst_db:.0f} dB weaker than the bottom one."
            + f" The path is 3 dB down at {format_quantity(corner_hz, 'Hz', 3)}."
            * bool(link.bandwidth_hz)
        ),
        advice=(
            "A flat spectrum wastes such a path, and a slower frame would waste more. `vlc-testbed "
            "tune` shapes the spectrum to it and chooses frame.chip_rate_hz, often far past the "
            "cut-off. The path itself gets faster with less gain in the photodiode's amplifier, a "
            "smaller photodiode, or a blue filter for a white LED."
        ),
        mend=each_link(lambda _, each: _flat(each, reach)),
        least_db=SERIOUS_DB if worst_db < _PLAIN_DROOP_DB else 0,
        misfit=twin.unexplained / 2 * is_rolloff,  # A slow LED's distortion has memory.
    )


def _flat(link: Link, reach: int) -> Link:
    """One tap in place of the roll-off. A late echo is another fault, and stays."""
    impulse = np.array(link.impulse)
    peak = int(np.argmax(np.abs(impulse)))
    late = np.abs(impulse[peak + reach :])
    has_echo = len(late) > 4 and late.max() > max(3 * late[:4].max(), abs(impulse[peak]) / 50)
    early = impulse[: peak + reach if has_echo else None]
    gain = math.copysign(np.abs(fft.rfft(early, 1024)).max(), link.gain) if has_echo else link.gain
    early[:] = 0
    impulse[peak] = gain
    return changed(link, impulse=tuple(impulse.tolist()))


def ac_coupling(seen: Examination, twin: Twin) -> Fault | None:
    frame, photodiodes = seen.bench.frame, twin.calibration.photodiodes
    harmless_hz = _HARMLESS_CORNER * frame.chip_rate_hz
    corner_hz = max(part.coupling_hz for part in twin.calibration.leds + photodiodes)
    if corner_hz < harmless_hz:
        return None

    def mend(calibration: Calibration) -> Calibration:
        leds = tuple(changed(led, coupling_hz=0.0) for led in calibration.leds)
        lowered = each_photodiode(lambda each: changed(each, coupling_hz=harmless_hz / 4))
        return lowered(changed(calibration, leds=leds))

    return Fault(
        code="ac-coupling",
        measured=f"A high-pass cuts the band below {format_quantity(corner_hz, 'Hz', 3)}.",
        advice=(
            f"Bring that cut-off under {format_quantity(harmless_hz / 4, 'Hz', 3)}: use a larger "
            "coupling capacitor, or switch off the input's low-cut filter."
        ),
        mend=mend,
    )


def short_prefix(seen: Examination, twin: Twin) -> Fault | None:
    """Inter-symbol interference (ISI), from the response that lies outside the prefix."""
    frame, receiver = seen.bench.frame, seen.bench.receiver
    n_taps, outside = receiver.taps_for(frame), _isi_by_length(twin.calibration, frame)
    isi = float(outside[min(n_taps, frame.prefix_chips + 1, len(outside) - 1)])
    if isi < _LEAST_ISI or not seen.could_matter(isi):
        return None
    span = int(np.argmax(outside <= max(seen.noise_shares.min(), _LEAST_ISI) / 10))
    prefix = max(8 * math.ceil(span / 8), frame.prefix_chips)
    wanted = {
        "frame.prefix_chips": (prefix, frame.prefix_chips),
        "frame.n_delay": (2 * prefix, frame.n_delay),
        "receiver.n_taps": (prefix, receiver.n_taps or prefix),
    }
    advised = {key: new for key, (new, old) in wanted.items() if new > old}
    # A loading holds a value for each subcarrier, so it does not outlast their number.
    unloaded = dict.fromkeys(["frame.subcarrier_bits", "frame.subcarrier_power_db"])
    return Fault(
        code="short-prefix",
        measured=(
            f"Echoes, skew or a slow tail last {span} symbol periods, and the frame "
            f"allows for {min(n_taps, frame.prefix_chips)}. The interference (ISI) from what lies "
            f"outside is at {decibels(isi):.0f} dB against the signal."
        ),
        advice=f"Set {' and '.join(f'{key} = {value}' for key, value in advised.items())}.",
        cure=advised | (unloaded if "frame.n_delay" in advised else {}),
    )


def with_true_corners(seen: Examination, whole: Calibration) -> Calibration:
    """The fit is sure only of the couplings and the taps together: a late echo may pass for a
    corner, and a high corner for taps. This moves it to where it belongs, and keeps the product.
    """
    rate_hz, own = whole.sample_rate_hz, whole.photodiodes[seen.brightest]
    led = int(np.argmax([abs(link.gain) for link in own.links]))
    fitted_hz = own.coupling_hz + whole.leds[led].coupling_hz

    def moved(taps: Real, old_hz: float, new_hz: float) -> Real:
        """Times ``(s + new) / (s + old)``."""
        zero, pole = np.pi * new_hz / rate_hz, np.pi * old_hz / rate_hz
        filtered: Real = lfilter([zero + 1, zero - 1], [pole + 1, pole - 1], taps)
        return filtered

    def decay_hz(taps: Real) -> float:
        """Between echoes, a step decays as ``exp(-2 pi f t)``. It is followed down to a fifth."""
        step = np.abs(np.convolve(np.cumsum(taps), [1, 2, 1], "valid"))
        step = step[np.argmax(step) :]
        step = step[: np.argmax(step < step[0] / 5)]
        return -float(np.median(np.diff(np.log(step)))) * rate_hz / math.tau if len(step) > 2 else 0

    taps = np.pad(own.links[led].impulse, (0, 4096))
    added_hz, true_hz = max(decay_hz(taps), 0), decay_hz(moved(taps, fitted_hz, 0))
    share = true_hz / fitted_hz if 0 < true_hz < fitted_hz / 2 else 1
    leds = tuple(changed(each, coupling_hz=share * each.coupling_hz) for each in whole.leds)

    def shifted(each: Photodiode) -> Photodiode:
        corner_hz, links = share * each.coupling_hz + added_hz, []
        for link, old, new in zip(each.links, whole.leds, leds, strict=True):
            taps = moved(np.array(link.impulse), old.coupling_hz, new.coupling_hz)
            links.append(changed(link, impulse=tuple(moved(taps, each.coupling_hz, corner_hz))))
        return changed(each, coupling_hz=corner_hz, links=tuple(links))

    return each_photodiode(shifted)(changed(whole, leds=leds))


def without_tap_noise(seen: Examination, calibration: Calibration) -> Calibration:
    """A fault's noise in the fitted taps would outlast its mending, as echoes that never were.

    Of the error that it leaves, a least-squares fit of p taps to n values takes up p / n. If no
    more lies outside the prefix, each link becomes the least-squares filter that fits into it.
    Merely cutting off the taps would turn a converter's ringing, beyond the band, into ISI.
    """
    frame, fitted, playing = seen.bench.frame, seen.fitted, seen.evidence.probe.playing
    n_fitted = max(sum(len(link.impulse) for link in pd.links) for pd in calibration.photodiodes)
    left = fitted.residual[:, playing].std(axis=1, where=fitted.valid[playing])
    error = np.max(left / (fitted.signal_rms + 1e-30)) ** 2
    outside = _isi_by_length(calibration, frame)[: frame.prefix_chips + 1][-1]
    is_noise = _LEAST_ISI / 30 < outside < 3 * error * n_fitted / playing.stop
    if not is_noise or frame.prefix_chips < _USUAL_PREFIX:  # A shorter one would cut the response.
        return calibration
    per_chip = calibration.sample_rate_hz / frame.chip_rate_hz
    n_taps = math.ceil(7 / 8 * frame.prefix_chips * per_chip)

    def confined(_: int, link: Link) -> Link:
        n_fft = 2 * len(link.impulse) + math.ceil(128 * per_chip)
        weights = _pulse(fft.rfftfreq(n_fft) * per_chip, frame) + _OUT_OF_BAND
        window = np.argmax(np.abs(link.impulse)) - n_taps // 4 + np.arange(n_taps)
        crossed = fft.irfft(weights * fft.rfft(link.impulse, n_fft), n_fft)[window]
        taps = solve_toeplitz(fft.irfft(weights, n_fft)[:n_taps], crossed)
        return changed(link, impulse=tuple(taps.tolist()))

    return each_link(confined)(calibration)


def _pulse(cycles_per_chip: Real, frame: FrameSettings) -> Real:
    """The raised cosine of the transmitter's and the receiver's filter together."""
    return cosine_edge(cycles_per_chip, **pulse_edges(frame.rolloff)) ** 2


def _isi_by_length(calibration: Calibration, frame: FrameSettings) -> Real:
    """For each length in chips from 0, the share of the response that its best window misses."""
    per_chip = calibration.sample_rate_hz / frame.chip_rate_hz
    n_taps = max(len(link.impulse) for each in calibration.photodiodes for link in each.links)
    n_chips = math.ceil(n_taps / per_chip) + 32
    places = (np.arange(n_chips) - 16 + np.arange(8)[:, None] / 8) * per_chip
    profile = np.zeros(n_chips)
    for photodiode in calibration.photodiodes:
        taps = [np.pad(link.impulse, (0, n_taps - len(link.impulse))) for link in photodiode.links]
        paths = BandLimited.from_samples(
            np.array(taps),
            bandwidth=frame.bandwidth_hz / calibration.sample_rate_hz,
            padding=math.ceil(64 * per_chip),
        )
        pulse = _pulse(paths.frequencies * per_chip, frame)
        powers = np.sum(paths.filtered(pulse).at(places) ** 2, axis=0)
        profile += powers[np.argmax(powers.sum(axis=1))]  # The phase that the receiver takes.
    sums = np.cumsum([0, *profile]) / (profile.sum() + TINY)
    held = [np.max(sums[length:] - sums[:-length]) for length in range(1, n_chips + 1)]
    outside: Real = np.maximum(1 - np.array([0, *held]), 0)
    return outside
