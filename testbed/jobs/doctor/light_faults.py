"""Faults from the LEDs to the photodiodes: distortion, other light, fading and crosstalk."""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment

from calibration.fits.lines import Source, sources_of
from calibration.record import Calibration, Curve, Led, Photodiode, dead_parts, link_gains
from drivers.base.arrays import Integers, Real
from drivers.base.units import format_quantity
from testbed.jobs.doctor.costs import (
    NO_LINK,
    NOTABLE_DB,
    SERIOUS_DB,
    Fault,
    Twin,
    amplitude_db,
    changed,
    each_photodiode,
    straightened,
)
from testbed.jobs.doctor.examination import Examination
from testbed.link.metrics import decibels
from testbed.phy.drive import expected_clipped_share

# From these levels on a fault is plainly there: left in, it would bar 1024-QAM or worse.
_PLAIN_DISTORTION_DB, _PLAIN_LINES_DB, _PLAIN_SWING = -30.0, -26.0, 0.05
_SLIGHT_CROSSTALK_DB, _PLAIN_CROSSTALK_DB = -26.0, -9.0  # Zero forcing loses 0.03 and 1.7 dB.
_BACK_OFF_DB = 4
_MUCH_CLIPPING = 0.05  # The paper's 7 dB bias clips 4.5%, on purpose.
_SLOWEST_LAMP_HZ = 45.0
_CLEARLY = 1.4  # By this, each LED's link beats that to the photodiode of its own number.

_SHADE = "or shade the photodiode with a tube"
_SOURCES = {
    "mains": (
        "flicker",
        "flicker from the mains at {}",
        f"Switch off the room's lamps, {_SHADE}. If it stays in the dark, it is hum: look for a "
        "ground loop.",
    ),
    "dimmed": (
        "flicker",
        "a dimmed lamp or a screen that is switched at {}, with its harmonics",
        f"Turn the lamp or the screen fully up or off, so that its dimmer (PWM) rests, {_SHADE}.",
    ),
    "tone": (
        "tone",
        "a steady tone at {}",
        "Cover the photodiode. If the tone stays, it is electrical: move switching supplies and "
        "their cables away, or power the amplifier from a battery. If it goes, find the lamp or "
        "screen that it comes from.",
    ),
}


def nonlinearity(seen: Examination, twin: Twin) -> Fault | None:
    leds = twin.calibration.leds
    levels_db = [-math.inf if led.distortion_db is None else led.distortion_db for led in leds]
    index = int(np.argmax(levels_db))
    share = 10 ** (levels_db[index] / 10)
    is_plain = levels_db[index] > _PLAIN_DISTORTION_DB and not seen.is_coarse
    if not (is_plain or seen.could_matter(share)):
        return None
    limit = _hard_limit(leds[index].curve)
    slopes = [1.0 if limit else _efficiency_droop(led) for led in leds]
    if limit:
        measured = f"Both peaks are cut off sharply, from {limit:.0%} of the full drive on."
        advice = (
            "An amplifier clips, at the LED or at the photodiode. Lower the volume or the gain "
            f"ahead of it by {math.ceil(-amplitude_db(limit))} dB."
        )
    else:
        measured = (
            f"The light of LED {index + 1} is not linear in its drive. That adds "
            f"distortion at {levels_db[index]:.0f} dB against the signal."
        )
        advice = (
            "Move the LED's bias to the linear part of its L-I curve, or predistort: run "
            "`vlc-testbed calibrate --out FILE`, and set waveform.calibration_file to that file."
        )
    if is_plain and not limit:
        bias_db = seen.bench.waveform.bias_db + _BACK_OFF_DB
        backed_off = twin.error_power(twin.calibration, {"waveform.bias_db": bias_db})
        if (gain := 10 * math.log10(twin.as_measured / backed_off)) >= NOTABLE_DB:
            advice = f"Drive less: waveform.bias_db = {bias_db:.3g} gains {gain:.0f} dB. {advice}"
    return Fault(
        code="overload" if limit else "nonlinearity",
        measured=measured,
        advice=advice,
        mend=lambda calibration: straightened(calibration, slopes),
        least_db=0 if is_plain else NOTABLE_DB,
        misfit=share,
    )


def _efficiency_droop(led: Led) -> float:
    """The curve's slope at no current over that at the bias, if the currents are known.

    It is that of the nearest ``light = a drive / (1 + k drive)``, ``a / (1 + k drive)^2``. The
    curve's own slope at the bias is too noisy to fix a. The fit cannot tell more than 40 dB.
    """
    if not (led.bias_a and led.swing_a):
        return 1.0
    dark = led.bias_a / led.swing_a
    drive = np.linspace(-0.6 * min(dark, 1), 0.6, 33)  # Where most of the probe lay.
    light = led.curve.at(drive)
    a, k = np.linalg.lstsq(np.stack([drive, -light * drive], axis=1), light, rcond=None)[0]
    return max(float(a / (1 - np.clip(k * dark, 0, 0.9)) ** 2), 1.0)


def _hard_limit(curve: Curve) -> float | None:
    """The drive at which a curve that is straight up to there turns flat, on both sides."""
    limits = []
    for side in (-1, 1):
        drive = side * np.linspace(0, 0.8, 81)
        light = side * curve.at(drive)
        limit = float(light.max())
        is_straight = np.interp(0.65 * limit, side * drive, light) > 0.96 * 0.65 * limit
        is_flat = np.all(light[side * drive > 1.3 * limit] > 0.85 * limit)
        if not (0 < limit < 0.55 and is_straight and is_flat):
            return None
        limits.append(limit)
    return min(limits)


def clipping(seen: Examination) -> Fault | None:
    waveform = seen.bench.waveform
    if (share := expected_clipped_share(seen.bench.frame, waveform)) < _MUCH_CLIPPING:
        return None
    bias_db = max(waveform.bias_db + _BACK_OFF_DB, 10)
    return Fault(
        code="clipping",
        measured=f"The waveform itself clips {share:.1%} of its samples before they are played.",
        advice=f"Set waveform.bias_db = {bias_db:.3g}, unless you mean to study that clipping.",
        cure={"waveform.bias_db": bias_db},
        least_db=SERIOUS_DB,
    )


def steady_lines(seen: Examination, twin: Twin) -> list[Fault | None]:
    """One fault for each kind of source, told by its strongest."""
    sources = [
        (source.power(seen.bench.frame.bandwidth_hz) / seen.signal_rms[row] ** 2, row, source)
        for row, each in enumerate(twin.calibration.photodiodes)
        for source in sources_of(each.lines)
    ]
    strongest = {each[2].kind: each for each in sorted(sources, key=lambda each: each[0])}
    return [_steady_lines(seen, *each) for each in strongest.values()]


def _steady_lines(seen: Examination, share: float, row: int, source: Source) -> Fault | None:
    level_db = decibels(share)
    is_plain = level_db > _PLAIN_LINES_DB
    if not (is_plain or seen.could_matter(share)):
        return None
    code, what, advice = _SOURCES[source.kind]
    frequency = format_quantity(source.lines[0].frequency_hz, "Hz", 5 if code == "tone" else 4)
    if not seen.bench.receiver.remove_flicker:
        advice = f"Set receiver.remove_flicker = true. {advice}"

    def without(each: Photodiode) -> Photodiode:
        own = [line for s in sources_of(each.lines) if s.kind == source.kind for line in s.lines]
        return changed(each, lines=tuple(line for line in each.lines if line not in own))

    return Fault(
        code=code,
        measured=(
            f"Photodiode {row + 1} picks up {what.format(frequency)}, "
            f"at {level_db:+.0f} dB against the signal."
        ),
        advice=advice,
        mend=each_photodiode(without),
        least_db=0 if is_plain else NOTABLE_DB,
    )


def gain_varies(seen: Examination, twin: Twin) -> Fault | None:
    spread = max(map(seen.symptoms.gain_spread, range(len(seen.signal_rms))))
    depth, frame = (spread - 1) / (spread + 1), seen.bench.frame
    if depth < _PLAIN_SWING and not seen.could_matter(depth**2 / 2):
        return None
    tones = [tone for each in twin.calibration.photodiodes for tone in each.gain_tones]
    tone = max(tones, key=lambda each: each.depth, default=None)
    pace = f", mostly at {format_quantity(tone.frequency_hz, 'Hz', 2)}" if tone else ""

    def steady(photodiode: Photodiode) -> Photodiode:
        """The light of the bias swings too, and leaves slow lines."""
        lines = tuple(line for line in photodiode.lines if line.frequency_hz > _SLOWEST_LAMP_HZ)
        return changed(photodiode, gain_tones=(), lines=lines)

    return Fault(
        code="gain-varies",
        measured=f"The gain varies by {depth:.1%} to each side{pace}, whatever the signal does.",
        advice=(
            "Clamp the LED and the photodiode, keep fans and people out of the beam, and check "
            "the LED's supply for ripple. If the link must move, try a shorter frame: "
            f"halve {frame.size_keys}."
        ),
        mend=each_photodiode(steady),
        least_db=NOTABLE_DB if depth < _PLAIN_SWING or seen.is_coarse else 0,
        is_in_twin=depth < _PLAIN_SWING,  # It need not swing during the run as during the probe.
        misfit=depth**2 / 2,
    )


def dead_part(twin: Twin) -> Fault | None:
    """One LED or photodiode of several. It is priced as if it were like the best."""
    if not (parts := dead_parts(twin.calibration)):
        return None
    photodiodes, alive = twin.calibration.photodiodes, link_gains(twin.calibration) > 0
    model, best = max(
        ((each, link) for each in photodiodes for link in each.links), key=lambda p: abs(p[1].gain)
    )
    leds = range(alive.shape[1])
    mended = tuple(
        changed(model, links=tuple(best if row % len(leds) == led else NO_LINK for led in leds))
        for row in range(len(photodiodes))
    )
    n_working = min(alive.any(axis=0).sum(), alive.any(axis=1).sum())
    return Fault(
        code="no-signal",
        measured=" ".join(parts),
        advice=(
            "Check that part's cable, power and aim, and that both ends are set to stereo. Or "
            f"wire what works first, and set frame.n_leds and frame.n_photodiodes to {n_working}."
        ),
        mend=lambda calibration: changed(calibration, photodiodes=mended),
        least_db=0,
    )


def swapped_channels(twin: Twin) -> Fault | None:
    """The receiver separates the LEDs in any order, so there is nothing to mend."""
    gains, facing = _facing(twin.calibration)
    rows = np.arange(len(gains))
    moved = rows[gains[rows, facing] > _CLEARLY * gains[rows, rows % gains.shape[1]]]
    if len(gains) != gains.shape[1] or len(moved) < 2:
        return None
    pairs = ", ".join(f"photodiode {row + 1} sees LED {facing[row] + 1}" for row in moved)
    return Fault(
        code="swapped-channels",
        measured=(
            f"The channels are swapped: {pairs}. The link works, but figures for each link, such "
            "as the calibration's crosstalk, mislead."
        ),
        advice=(
            "Swap the cables at the recorder, or the channel numbers in the bench file, so that "
            "each photodiode faces the LED of its own number."
        ),
        least_db=0,
    )


def crosstalk(twin: Twin) -> Fault | None:
    gains, facing = _facing(twin.calibration)
    rows = np.arange(len(gains))
    ratios = gains / gains[rows, facing][:, None]
    ratios[rows, facing] = 0
    row, led = np.unravel_index(np.argmax(ratios), ratios.shape)
    level_db = amplitude_db(ratios[row, led])
    if gains.shape[1] > len(gains) or level_db < _SLIGHT_CROSSTALK_DB:
        return None
    apart = tuple(
        changed(each, links=tuple(k if n == own else NO_LINK for n, k in enumerate(each.links)))
        for each, own in zip(twin.calibration.photodiodes, facing, strict=True)
    )
    return Fault(
        code="crosstalk",
        measured=(
            f"Photodiode {row + 1} sees LED {led + 1} at {level_db:.1f} dB against LED "
            f"{facing[row] + 1}, which it faces. Separating them raises the noise."
        ),
        advice=(
            "Bring that under -15 dB: move the pairs apart, put a card between them, or give each "
            "a lens or a tube. Check that neither device mixes its channels to mono."
        ),
        mend=lambda calibration: changed(calibration, photodiodes=apart),
        least_db=NOTABLE_DB if level_db < _PLAIN_CROSSTALK_DB else 0,
    )


def _facing(calibration: Calibration) -> tuple[Real, Integers]:
    """``(photodiode, led)`` gains, and the LED that each photodiode serves best."""
    gains = link_gains(calibration) + 1e-30
    facing = np.argmax(gains, axis=1)
    rows, leds = linear_sum_assignment(np.log(gains), maximize=True)
    facing[rows] = leds
    return gains, facing
