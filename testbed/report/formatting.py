"""Numbers and users' text, as a reader should see them."""

import json
import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

from drivers.base.units import format_quantity

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LOWERED = {raised: plain for plain, raised in _RAISED.items()}
_POWER = re.compile("(?<=10)⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_NUMBER = re.compile(r"\d[\d.,e-]*")
_UNPRINTABLE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """Without the characters that XML or UTF-8 cannot hold."""
    return _UNPRINTABLE.sub("\N{REPLACEMENT CHARACTER}", text)


def without_numbers(message: str) -> str:
    """What the warnings of one fault at several points have in common."""
    return _NUMBER.sub("", message)


def wrapped(text: str, width: int) -> str:
    """At most three lines for a figure. Both ends stay, since names often differ only at one.

    >>> wrapped("monday-blue-filter-2", 3).split()
    ['mon', 'd…e', 'r-2']
    """
    wrap = textwrap.TextWrapper(width, break_on_hyphens=False).wrap
    lines = [line for part in text.splitlines() for line in wrap(part)]
    if len(lines) > 3:
        text, half = " ".join(text.split()), (3 * width - 1) // 2
        lines = wrap(f"{text[:half]}…{text[-half:]}")
    return printable("\n".join(lines))


def raised(exponent: int) -> str:
    return str(exponent).translate(_RAISED)


def number_text(number: float) -> str:
    """As in print.

    >>> number_text(2.5), number_text(1e8), number_text(3e-7)
    ('2.5', '10⁸', '3 × 10⁻⁷')
    """  # noqa: RUF002
    if not number or 1e-3 <= abs(number) < 1e6 or not math.isfinite(number):
        return f"{number:.10g}"
    digits, exponent = f"{number:.9e}".split("e")
    factor = f"{float(digits):.10g} \N{MULTIPLICATION SIGN} " * (float(digits) != 1)
    return f"{factor}10{raised(int(exponent))}"


def typeset(text: str) -> str:
    """With its powers of ten as mathtext, since few fonts have raised digits.

    Text that mathtext could take for its own is left as it is.

    >>> typeset("10⁻³ W"), typeset("$10⁻³")
    ('10$^{-3}$ W', '$10⁻³')
    """
    if re.search(r"[$\\]|[^\x00-\xff]", _POWER.sub("", text)):
        return text
    return _POWER.sub(lambda match: f"$^{{{match[0].translate(_LOWERED)}}}$", text)


def error_rate_text(rate: float) -> str:
    """
    >>> error_rate_text(0.0038), error_rate_text(0.25)
    ('3.8e-3', '0.250')
    """
    return f"{rate:.3f}" if rate >= 0.1 else f"{rate:.1e}".replace("e-0", "e-") if rate else "0"


def bit_rate_text(bit_rate: float) -> str:
    return format_quantity(bit_rate, "bit/s", 3)


def value_text(value: Any) -> str:
    """
    >>> value_text([0.1, 2.0]), value_text(None), value_text(True), value_text(15.36e6)
    ('[0.1, 2]', 'unset', 'true', '15360000')
    """
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(value_text, value))}]"
    if value is None:
        return "unset"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def time_text(time_utc: str) -> str:
    """
    >>> time_text("2025-03-01T09:30:12+00:00")
    '2025-03-01 09:30 UTC'
    """
    return f"{time_utc[:16].replace('T', ' ')} UTC"


def range_text(first: str, last: str) -> str:
    return first if first == last else f"{first} to {last}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], most: int = 4) -> str:
    """
    >>> listed("abcde", 2)
    'a; b; and 3 more'
    """
    rest = [f"and {len(names) - most:,} more"] if len(names) > most else []
    return "; ".join([*names[:most], *rest])


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """A table for the terminal.

    >>> aligned([("LED", "Gain"), ("1", "0.5")])
    ['LED  Gain', '  1   0.5']
    """
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in rows]
