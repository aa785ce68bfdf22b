"""What the supplies have in common: outputs that regulate, and protections that trip."""

from dataclasses import dataclass

from sim_backend.instruments.circuit import Bias, Reading
from sim_backend.instruments.instrument import Instrument
from sim_backend.instruments.scpi import Call, ScpiError

LEVEL = "[:LEVel][:IMMediate][:AMPLitude]"


@dataclass
class Protection:
    """An over-voltage or over-current trip."""

    level: float
    is_on: bool = False
    has_tripped: bool = False


class Output:
    """One output of a supply. It starts off, but set for some other job that would kill an LED.

    Attributes:
        load: What the circuit on it draws, if there is one.
    """

    def __init__(self, max_voltage_v: float, max_current_a: float) -> None:
        self.max_voltage_v, self.max_current_a = max_voltage_v, max_current_a
        self.voltage_v, self.current_a = min(12.0, max_voltage_v), 2.0
        self.is_on = self.is_faulty = False
        self.over_voltage = Protection(1.1 * max_voltage_v)
        self.over_current = Protection(1.1 * max_current_a)
        self.trips_at_limit = False
        self.load: Reading | None = None

    @property
    def bias(self) -> Bias | None:
        if not self.is_on:
            return None
        return Bias(voltage_v=self.voltage_v, current_a=self.current_a, is_faulty=self.is_faulty)

    @property
    def reading(self) -> Reading:
        return (self.load or Reading(self.voltage_v)) if self.is_on else Reading()

    def protect(self) -> None:
        reading = self.reading
        for protection, value in (
            (self.over_voltage, reading.voltage_v),
            (self.over_current, reading.current_a),
        ):
            if protection.is_on and value > protection.level:
                protection.has_tripped, self.is_on = True, False
        if self.trips_at_limit and reading.limits_current:
            self.is_on = False


class Supply(Instrument):
    """A virtual DC supply, with its outputs by channel."""

    outputs: dict[int, Output]


def in_range(call: Call, low: float, high: float, n_decimals: int = 3) -> float:
    """A supply refuses a setting that a generator or a scope would clamp."""
    value = call.bounded(low, high)
    if not low <= value <= high:
        raise ScpiError(-222)
    return round(value, n_decimals)
