"""What the SCPI supplies share: settings that are rounded down and read back, and the switch."""

from typing import ClassVar, NamedTuple

from drivers.base.errors import InputError
from drivers.instruments.contracts import Supply
from drivers.visa import scpi

ERRORS = ":SYST:ERR?"


class Setting(NamedTuple):
    """A command and its query, with ``{n}`` for the channel and ``{value}`` for the value."""

    command: str
    query: str


class ScpiSupply(Supply):
    """A supply that speaks SCPI. A family spells the three settings, and writes the rest."""

    _voltage: ClassVar[Setting]
    _current: ClassVar[Setting]
    _output: ClassVar[Setting]

    def set_voltage(self, channel: int, voltage_v: float) -> float:
        limits = self.limits(channel)
        step_v = limits.voltage_step_v
        voltage_v = scpi.setpoint(voltage_v, step=step_v, maximum=limits.max_voltage_v, unit="V")
        return self._set_level("voltage", self._voltage, channel, voltage_v, step_v)

    def set_current(self, channel: int, current_a: float) -> float:
        limits = self.limits(channel)
        step_a = limits.current_step_a
        current_a = scpi.setpoint(current_a, step=step_a, maximum=limits.max_current_a, unit="A")
        return self._set_level("current", self._current, channel, current_a, step_a)

    def switch(self, channel: int, on: bool) -> None:
        self._write(self._output, channel, scpi.on_off(on))
        if on:
            scpi.raise_queued_errors(self.connection, ERRORS)
        scpi.confirm_output(self.connection, channel, wanted=on, found=self._is_on(channel))

    def _check_channel(self, channel: int, n_channels: int) -> None:
        if not 1 <= channel <= n_channels:
            raise InputError(
                f"The supply at {self.connection.address} has no positive channel {channel}. "
                f"Choose one from 1 to {n_channels}."
            )

    def _is_on(self, channel: int) -> bool:
        return scpi.query_state(self.connection, self._output.query.format(n=channel))

    def _write(self, setting: Setting, channel: int, value: str) -> None:
        self.connection.write(setting.command.format(n=channel, value=value))

    def _set(self, setting: Setting, channel: int, value: str) -> None:
        """Of a mode or a switch."""
        self._write(setting, channel, value)
        query = setting.query.format(n=channel)
        scpi.confirm_reply(
            self.connection, query.replace("?", ""), self.connection.query(query), value
        )

    def _read_back(self, setting: Setting, channel: int) -> float:
        scpi.raise_queued_errors(self.connection, ERRORS)
        return self.connection.query_number(setting.query.format(n=channel))

    def _set_level(
        self, quantity: str, setting: Setting, channel: int, value: float, step: float
    ) -> float:
        self._write(setting, channel, scpi.number(value))
        name, found = f"the {quantity} of channel {channel}", self._read_back(setting, channel)
        return self.confirm(name, wanted=value, found=found, tolerance=min(step, 0.001) / 2)
