"""Quantities as people write them: ``240e3``, ``"240 kHz"`` or ``"240k"``."""

import math
import re
from decimal import Decimal
from functools import partial
from typing import Annotated

from pydantic import BeforeValidator

_EXPONENTS = {"p": -12, "n": -9, "u": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9}
_PREFIX_SPELLINGS = {"\N{MICRO SIGN}": "u", "\N{GREEK SMALL LETTER MU}": "u", "K": "k"}
_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)\s*(.*)", re.ASCII)


def parse_quantity(value: object, unit: str, *, prefixes: bool = True) -> object:
    """Turn text with a unit into a number in that unit; numbers pass through.

    >>> parse_quantity("15.36 MHz", "Hz"), parse_quantity("20 ms", "s")
    (15360000.0, 0.02)
    """
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    if not isinstance(value, str):
        return value
    if "," in value:
        raise ValueError("a comma is ambiguous in a number; write 1.5 or 1500")
    match = _QUANTITY.fullmatch(" ".join(value.replace("\N{MINUS SIGN}", "-").split()))
    prefix = _prefix_of(match[2], unit) if match else None
    if match is None or prefix is None or (prefix and not prefixes):
        raise ValueError(
            f'expected a number, such as 2.5 or "2.5 {unit}"' if unit else "expected a number"
        )
    if prefix == "m" and unit == "Hz":
        raise ValueError('a small "m" means milli; write "MHz" for megahertz')
    return float(Decimal(match[1]).scaleb(_EXPONENTS[prefix]))


def _prefix_of(suffix: str, unit: str) -> str | None:
    suffix = suffix.replace("\N{GREEK CAPITAL LETTER OMEGA}", "ohm").replace("\N{OHM SIGN}", "ohm")
    suffix += "pp" * (unit == "Vpp" and suffix.upper().endswith("V"))
    if unit and suffix.lower().endswith(unit.lower()):
        suffix = suffix[: -len(unit)]
    prefix = _PREFIX_SPELLINGS.get(suffix, suffix)
    return prefix if prefix in _EXPONENTS else None


def significant(value: float, digits: int) -> float:
    """Rounded to so many significant digits.

    >>> significant(0.012345, 3), significant(987.0, 2)
    (0.0123, 990.0)
    """
    return float(f"{value:.{digits}g}")


def format_quantity(value: float, unit: str, digits: int = 4) -> str:
    """Write a number with the SI prefix that suits it, to so many significant digits.

    >>> format_quantity(15.36e6, "Hz"), format_quantity(0.0, "s"), format_quantity(999, "V", 2)
    ('15.36 MHz', '0 s', '1 kV')
    >>> format_quantity(12_345.6, "Hz", 5), format_quantity(154, "Hz", 2)
    ('12.346 kHz', '150 Hz')
    """
    value = significant(value, digits)
    exponent = 3 * math.floor(math.log10(abs(value)) / 3) if 0 < abs(value) < math.inf else 0
    exponent = min(max(exponent, -12), 9)
    prefix = next(name for name, power in _EXPONENTS.items() if power == exponent)
    return f"{value / 10.0**exponent:.{max(digits, 3)}g} {prefix}{unit}"


_plain = partial(parse_quantity, prefixes=False)

Hertz = Annotated[float, BeforeValidator(partial(parse_quantity, unit="Hz"))]
Seconds = Annotated[float, BeforeValidator(partial(parse_quantity, unit="s"))]
Volts = Annotated[float, BeforeValidator(partial(parse_quantity, unit="V"))]
VoltsPeakToPeak = Annotated[float, BeforeValidator(partial(parse_quantity, unit="Vpp"))]
Amperes = Annotated[float, BeforeValidator(partial(parse_quantity, unit="A"))]
Ohms = Annotated[float, BeforeValidator(partial(parse_quantity, unit="ohm"))]
Decibels = Annotated[float, BeforeValidator(partial(_plain, unit="dB"))]
Ppm = Annotated[float, BeforeValidator(partial(_plain, unit="ppm"))]
Number = Annotated[float, BeforeValidator(partial(_plain, unit=""))]
Count = Annotated[int, BeforeValidator(partial(_plain, unit=""))]
