import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.base.units import format_quantity, parse_quantity


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("240 kHz", "Hz", 240e3),
        ("240KHZ", "Hz", 240e3),
        ("240k", "Hz", 240e3),
        ("240\N{NO-BREAK SPACE}khz", "Hz", 240e3),
        ("2.4e5", "Hz", 240e3),
        ("5 \N{MICRO SIGN}s", "s", 5e-6),
        ("\N{MINUS SIGN}.3 V", "V", -0.3),
        ("350 mA", "A", 0.35),
    ],
)
def test_spellings(text, unit, value):
    assert parse_quantity(text, unit) == value


@pytest.mark.parametrize(
    "text", ["15,36 MHz", "15 mhz", "15 ms", "15 000 Hz", "kHz", "", "nan", True]
)
def test_what_is_unclear_is_refused(text):
    with pytest.raises(ValueError, match=r"number|milli"):
        parse_quantity(text, "Hz")


@pytest.mark.parametrize("text", ["nan", "inf", "-inf"])
def test_a_guard_can_name_a_value_that_is_not_finite(text):
    assert format_quantity(float(text), "A") == f"{text} A"


@given(st.floats(1e-12, 1e12))
def test_printed_quantities_read_back(value):
    assert parse_quantity(format_quantity(value, "s"), "s") == pytest.approx(value, rel=1e-3)
