"""From measurements to verdicts. Pure.

A tolerance is the sum of the generator's and the scope's, from the data sheets of the least
accurate models that we list, and of one code of an 8-bit scope.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from calibration.staircase import LEVELS, StaircaseReading
from drivers.backend import Request
from drivers.base.units import format_quantity
from drivers.lab.settings import LabSettings
from drivers.lab.skew import Skew, advice_for, harmless_skew_s
from testbed.jobs.verify.measurement import MIDDLE, CableMeasurement, Range

# A generator's millivolts are stated into 50 ohms, and are twice that into an open circuit.
_AMPLITUDE = (0.01, 0.004)  # Of the setting, and volts.
_OFFSET = (0.01, 0.01, 0.005)  # Of the setting, volts, and of the amplitude.
_SCOPE_GAIN = 0.04  # 3 % of the screen's 8 divisions, in a test that spans 6.
_SCOPE_OFFSET = (0.015, 0.002, 0.1)  # Of the setting, volts, and divisions.
_CLOCKS = 200e-6  # A scope's 25 ppm and 5 more a year for 20 years, and 75 left for the generator.
_FAINTEST = 0.05  # Of what was played. Less has leaked across, and a 10:1 probe still gives more.
_SPAN = float(np.ptp(LEVELS))

_REPORT = "If it stays, attach the saved file to a report."
_NOT_SAFE = "Until this holds, the LED's limits are not guarded."


@dataclass(frozen=True)
class Check:
    """One thing that the drivers assume.

    Attributes:
        holds: ``None`` if another fault kept it from being measured.
        advice: What to do, if it does not hold.
    """

    name: str
    holds: bool | None
    found: str
    expected: str = ""
    advice: str = ""


_Verdict = tuple[bool | None, str, str, str]  # A check's fields after its name, for one cable.


def judge(measurements: Sequence[CableMeasurement]) -> tuple[Check, ...]:
    """Each check over all the cables. If one of those is not in place, that alone."""
    cable = _over_all("cable", _cable, measurements)
    if not cable.holds:
        return (cable,)
    rules = {
        "amplitude": _amplitude,
        "offset": _offset,
        "polarity": _polarity,
        "rate": _rate,
        "length": _length,
        "byte-order": _byte_order,
        "scope-scaling": _scope_scaling,
    }
    return cable, *(_over_all(name, rule, measurements) for name, rule in rules.items())


def judge_skews(skews: Mapping[int, Skew | None], lab: LabSettings, request: Request) -> Check:
    """Whether the further generators are close enough to the first for the bench's own frames."""
    most_s, band_hz = harmless_skew_s(request), request.bandwidth_hz
    advice = [
        advice_for(n, lab.generators[str(n)], skew, band_hz)
        for n, skew in skews.items()
        if skew is None or abs(skew.lag_s) > most_s or skew.drifts(band_hz)
    ]
    found = "; ".join(f"generator {n} is {skew or 'not timed'}" for n, skew in skews.items())
    expected = f"within {format_quantity(most_s, 's')} of the first, and no drift"
    return Check("skew", not advice, found, expected, " ".join(advice))


def _over_all(
    name: str,
    rule: Callable[[CableMeasurement], _Verdict],
    measurements: Sequence[CableMeasurement],
) -> Check:
    """The worst verdict, in the words of the cables that earned it."""
    checks = {each.cable.point.number: Check(name, *rule(each)) for each in measurements}
    holds = min((check.holds for check in checks.values()), key=[False, None, True].index)
    worst = {number: check for number, check in checks.items() if check.holds is holds}

    def joined(texts: list[str]) -> str:
        if len(worst) == len(checks) and len(set(texts)) == 1:
            return texts[0]
        return "; ".join(f"LED {n}: {text}" for n, text in zip(worst, texts, strict=True) if text)

    return Check(
        name,
        holds,
        joined([check.found for check in worst.values()]),
        joined([check.expected for check in worst.values()]),
        "" if holds else " ".join(dict.fromkeys(check.advice for check in worst.values())),
    )


def _cable(seen: CableMeasurement) -> _Verdict:
    best, expected = seen.best, f"a cable from {seen.cable}"
    plug = "Take the LED and the photodiode off, plug the cable in, and verify again."
    if seen.stray_output:
        found = f"the signal of {seen.stray_output}"
        return False, found, expected, "The cables are crossed. Exchange them, and verify again."
    if best is None or np.ptp(best.levels_v) < _FAINTEST * _SPAN * seen.cable.point.peak_v:
        advice = (
            f"The cable is missing or on another channel, or the LED is still in place. {plug} "
            "If it is in, and the scope's screen shows steps while verify plays, attach the "
            "saved file to a report."
        )
        return False, "nothing of the test signal", expected, advice
    advice = f"The LED seems to be still in place. {plug}"
    if best.has_levels and _is_in_order(best) and _is_bent(best):
        return False, "the test signal, but bent, as light would be", expected, advice
    lit_v = _steady_level_v(seen)
    if lit_v and not (best.has_levels and _has_amplitude(seen, best) and _has_offset(seen, best)):
        found = f"{_volts(lit_v)} with the generator off, as a photodiode would give"
        return False, found, expected, advice
    return True, str(seen.cable), expected, ""


def _amplitude(seen: CableMeasurement) -> _Verdict:
    best, peak_v = _best(seen), seen.cable.point.peak_v
    expected = f"{_volts(_SPAN * peak_v)} ± {_volts(_amplitude_slack_v(seen, best))}"
    if not best.has_levels:
        found = f"steps beyond the scope's screen of {_volts(best.screen_v)}"
        return False, found, expected, f"Check the scope's probe factor. {_NOT_SAFE} {_REPORT}"
    if not _is_in_order(best):
        return _hidden_by("byte-order")
    gain = abs(best.line[0]) / peak_v
    found = f"{_volts(gain * _SPAN * peak_v)} from the lowest step to the highest"
    if not _scope_scaling(seen)[0]:
        return _on_any_range(seen, _has_amplitude, expected)
    if _has_offset(seen, best):
        cause = "The offset is right, so the fault is the generator's."
    else:
        cause = (
            "A cable cannot tell the generator's gain from a factor at the scope's input. Take "
            "any terminator, attenuator, probe or amplifier out of the way, and check the "
            "generator's load setting and the scope's probe factor."
        )
    advice = f"That is {gain:.2f} times the plan. {cause} {_NOT_SAFE} {_REPORT}"
    return _has_amplitude(seen, best), found, expected, advice


def _offset(seen: CableMeasurement) -> _Verdict:
    best, point = _best(seen), seen.cable.point
    if not (best.has_levels and _is_in_order(best)):
        return _hidden_by("byte-order" if best.has_levels else "amplitude")
    wanted_v, (peak_v, offset_v) = _wanted_offset_v(seen), best.line
    expected = f"{_volts(wanted_v)} ± {_volts(_offset_slack_v(seen, best))}"
    if not _scope_scaling(seen)[0]:
        return _on_any_range(seen, _has_offset, expected)
    cause = "The scope reads 0 V rightly, so check the generator's offset and load setting."
    if abs(offset_v - wanted_v * abs(peak_v) / point.peak_v) < _offset_slack_v(seen, best):
        cause = "It is off by the same factor as the amplitude, so mend that first."
    found = f"{_volts(offset_v)} midway between the lowest step and the highest"
    return _has_offset(seen, best), found, expected, f"{cause} {_NOT_SAFE} {_REPORT}"


def _polarity(seen: CableMeasurement) -> _Verdict:
    best = _best(seen)
    if not _is_in_order(best):
        return _hidden_by("byte-order")
    (peak_v, offset_v), upright = best.line, "a higher sample gives a higher voltage"
    if peak_v > 0:
        return True, upright, upright, ""
    cause = (
        "The offset is upright, so it is the generator that inverts. Check its polarity setting."
        if offset_v > 0
        else "The offset is inverted too, so a cable cannot tell which instrument does it. Check "
        "the generator's polarity and the scope's invert setting."
    )
    return False, "a higher sample gives a lower voltage", upright, f"{cause} {_NOT_SAFE} {_REPORT}"


def _rate(seen: CableMeasurement) -> _Verdict:
    reading, sent = _reading(seen), seen.staircase
    error = reading.rate_hz / sent.rate_hz - 1
    by = f"{error * 1e6:+.0f} ppm" if abs(error) < 0.01 else f"{error + 1:.4g} times the plan"
    found = f"{format_quantity(reading.rate_hz, 'Sa/s')} ({by})"
    holds = abs(error) <= _CLOCKS
    # A generator that is set by its loop's frequency fits whatever it holds into that time.
    if not holds and reading.n_samples:
        holds = abs((1 + error) * sent.n_samples / reading.n_samples - 1) <= _CLOCKS
        found += ", which the wrong length explains" if holds else ""
    expected = f"{format_quantity(sent.rate_hz, 'Sa/s')} ± {_CLOCKS * 1e6:.0f} ppm"
    advice = (
        "A cable cannot tell the generator's clock from the scope's. Check that neither is on an "
        f"external reference, and try a lower frame.chip_rate_hz. {_REPORT}"
    )
    return holds, found, expected, advice


def _length(seen: CableMeasurement) -> _Verdict:
    reading, sent = _reading(seen), seen.staircase.n_samples
    if reading.n_samples is None and not _rate(seen)[0]:
        return _hidden_by("rate")
    n_samples = round(reading.n_samples or 0)
    found = f"{n_samples} samples a turn" if n_samples else "no second turn of the loop"
    if n_samples == sent and not reading.is_whole:
        found += ", with parts missing or out of order"
    limit = n_samples if 1000 <= n_samples < sent - 1000 else "16384"
    advice = (
        "The generator does not loop what was uploaded, or the scope's record has gaps. Try "
        f"--set lab.max_points={limit}, or another kind of address. {_REPORT}"
    )
    return n_samples == sent and reading.is_whole, found, f"{sent} samples", advice


def _byte_order(seen: CableMeasurement) -> _Verdict:
    expected = "the steps' levels in the order of their samples"
    if seen.is_scope_swapped:
        advice = f"The scope sends the other byte first. No capture can be trusted. {_REPORT}"
        return False, "the scope's words make sense only with their bytes swapped", expected, advice
    if _is_in_order(_best(seen)):
        return True, expected, expected, ""
    if not _scope_scaling(seen)[0]:  # A scope that misreads even 0 V may scramble the levels too.
        return _hidden_by("scope-scaling")
    advice = (
        "The generator takes the other byte first, or another kind of integer: it plays other "
        f"codes than were sent. {_NOT_SAFE} {_REPORT}"
    )
    return False, "the steps come on time, but at scrambled levels", expected, advice


def _scope_scaling(seen: CableMeasurement) -> _Verdict:
    advice = (
        "The generator plays no part in this. Let the scope warm up, run its self-calibration, and "
        "verify again. If it stays, our driver misreads this scope: attach the saved file "
        "to a report."
    )
    of_offset, offset_v, divisions = _SCOPE_OFFSET
    for each in seen.ranges:
        at = f"on the {_volts(each.screen_v)} range"
        noise_v = offset_v + divisions * each.division_v + each.code_v
        slack = _SCOPE_GAIN + of_offset + noise_v / max(abs(each.shift_v), each.code_v)
        if abs(each.code_gain - 1) > slack:
            found = f"{at}, moving the screen by 1 V moves the trace by {_volts(each.code_gain)}"
            return False, found, f"1 V ± {_volts(slack)}", advice
        for zero in each.zeros:
            if abs(zero.found_v) > (slack_v := _zero_slack_v(each, zero.centre_v)):
                found = f"{at}, {_volts(zero.found_v)} with the generator off"
                return False, found, f"0 V ± {_volts(slack_v)}", advice
    whole = [each for each in seen.ranges if each.has_levels]
    for fine, wide in combinations(whole, 2):
        fine_v, wide_v = (float(np.ptp(each.levels_v)) for each in (fine, wide))
        slack_v = _SCOPE_GAIN * (fine_v + wide_v) + fine.code_v + wide.code_v
        if abs(fine_v - wide_v) > slack_v:
            found = (
                f"one signal spans {_volts(fine_v)} on the {_volts(fine.screen_v)} range, and "
                f"{_volts(wide_v)} on the {_volts(wide.screen_v)} range"
            )
            return False, found, f"the same, ± {_volts(slack_v)}", advice
    screens = " and ".join(_volts(each.screen_v) for each in seen.ranges)
    found = f"0 V reads true all over the {screens} ranges"
    found += ", and they agree on the signal" if len(whole) > 1 else ""
    return True, found, "the same volts on every range, wherever the screen is", ""


def _hidden_by(name: str) -> _Verdict:
    return None, f"cannot be measured until {name} holds", "", f"Mend {name}, and verify again."


def _on_any_range(
    seen: CableMeasurement, agrees: Callable[[CableMeasurement, Range, float], bool], expected: str
) -> _Verdict:
    """A scope that misreads can acquit the generator, since two faults would have to cancel."""
    for each in seen.ranges:
        if each.has_levels and any(agrees(seen, each, gain) for gain in (1.0, each.code_gain)):
            return True, "as planned, once the scope's fault is allowed for", expected, ""
    return _hidden_by("scope-scaling")


def _best(seen: CableMeasurement) -> Range:
    assert seen.best is not None
    return seen.best


def _reading(seen: CableMeasurement) -> StaircaseReading:
    reading = _best(seen).reading
    assert reading is not None
    return reading


def _has_amplitude(seen: CableMeasurement, on: Range, code_gain: float = 1.0) -> bool:
    error_v = _SPAN * (abs(on.line[0]) - code_gain * seen.cable.point.peak_v)
    return abs(error_v) <= code_gain * _amplitude_slack_v(seen, on)


def _has_offset(seen: CableMeasurement, on: Range, code_gain: float = 1.0) -> bool:
    """An offset that is inverted along with the waveform is the polarity's fault."""
    peak_v, offset_v = on.line
    error_v = (abs(offset_v) if peak_v < 0 else offset_v) - code_gain * _wanted_offset_v(seen)
    return abs(error_v) <= code_gain * _offset_slack_v(seen, on)


def _wanted_offset_v(seen: CableMeasurement) -> float:
    point = seen.cable.point
    return point.offset_v(point.bias_a) + MIDDLE * point.peak_v


def _amplitude_slack_v(seen: CableMeasurement, on: Range) -> float:
    share, volts = _AMPLITUDE
    return (share + _SCOPE_GAIN) * _SPAN * seen.cable.point.peak_v + volts + on.code_v


def _offset_slack_v(seen: CableMeasurement, on: Range) -> float:
    """The scope's own zero is measured and taken off, so only its gain counts."""
    point, (share, volts, of_amplitude) = seen.cable.point, _OFFSET
    gain_v = (share + _SCOPE_GAIN) * _wanted_offset_v(seen)
    return gain_v + volts + of_amplitude * point.amplitude_vpp + on.code_v


def _zero_slack_v(on: Range, centre_v: float) -> float:
    share, volts, divisions = _SCOPE_OFFSET
    return (share + _SCOPE_GAIN) * abs(centre_v) + volts + divisions * on.division_v + on.code_v


def _level_slack_v(on: Range) -> float:
    """No data sheet states linearity. An error in it cannot be more than the whole gain's."""
    return _SCOPE_GAIN * float(np.ptp(on.levels_v)) + on.code_v


def _is_in_order(on: Range) -> bool:
    """Whether the levels rise, or fall, with the samples."""
    rises_v = np.diff(on.levels_v)
    return bool(min(rises_v.max(), -rises_v.min()) <= _level_slack_v(on))


def _is_bent(on: Range) -> bool:
    return bool(
        np.abs(on.levels_v - np.polyval(on.line, LEVELS - MIDDLE)).max() > _level_slack_v(on)
    )


def _steady_level_v(seen: CableMeasurement) -> float:
    """A voltage that is really there with the generator off reads alike on every range; or 0."""
    zeros = [(each, zero) for each in seen.ranges for zero in each.zeros]
    on_screen = [z for each, z in zeros if z.rails[0] < z.found_v < z.rails[1]]
    level_v = on_screen[0].found_v if on_screen else max((z.found_v for _, z in zeros), key=abs)
    slacks_v = [_zero_slack_v(each, zero.centre_v) for each, zero in zeros]
    errors_v = [abs(zero.found_v - np.clip(level_v, *zero.rails)) for _, zero in zeros]
    is_steady = all(np.less_equal(errors_v, np.add(slacks_v, _SCOPE_GAIN * abs(level_v))))
    return level_v if is_steady and abs(level_v) > min(slacks_v) else 0.0


def _volts(volts: float) -> str:
    return format_quantity(volts, "V", 3)
