"""A bench's axes and meters, built from their plug-ins. All that one gives or raises is checked."""

import logging
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Generic, Self, TypeVar

from drivers.auxiliary import Auxiliary, Axis, Meter, MeterSettings, Position
from drivers.base.errors import InputError, InstrumentError, VlcError
from drivers.base.plugins import load_plugin, place_of
from drivers.base.units import parse_quantity
from drivers.interrupts import interrupts_held
from testbed.bench.assemble import plugin_folders
from testbed.bench.keys import flattened, is_number, unit_of
from testbed.bench.model import Bench

_log = logging.getLogger(__name__)

_Kind = TypeVar("_Kind", bound=Auxiliary)
_ROUNDING = 1e-9  # Of the travel.
_SPELT = str.maketrans(
    {"°": "deg", "%": "percent", "²": "2", "\N{MICRO SIGN}": "u", "\N{GREEK SMALL LETTER MU}": "u"}
)


class _Checked(Generic[_Kind]):
    """A plug-in under its bench's name for it. It is open inside a ``with`` block."""

    def __init__(self, kind: type[_Kind], name: str, table: MeterSettings, bench: Bench) -> None:
        self.name, self._title = name, f"The {kind.__name__.lower()} {name}"
        given = load_plugin(kind.__name__.lower(), table.driver, plugin_folders(bench))
        is_class = isinstance(given, type) and issubclass(given, kind)
        if table.options and not is_class:
            raise InputError(f"{self._title} has options, so give its class as the driver.")
        if is_class:
            section = f"{'axes' if kind is Axis else 'meters'}.{name}.options"
            settings = given.settings_type.parse(table.options, section)
            with self._explained("be built", InputError):
                given = given(settings) if given.settings_type.model_fields else given()
        if not isinstance(given, kind):
            raise InputError(
                f"{self._title} needs a subclass of testbed.{kind.__name__} as its driver, or an "
                f"instance of one, and {table.driver} is neither."
            )
        self._device: _Kind = given
        self.unit = str(given.unit)
        ending = "_" + re.sub(r"\W", "", self.unit.lower().replace("/", "_per_").translate(_SPELT))
        if self.unit and not name.endswith(ending):
            raise InputError(
                f"{self._title} works in {self.unit}, so its name must end in {ending}. Rename it."
            )

    def __enter__(self) -> Self:
        try:
            with self._explained("open"):
                self._device.open()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        with self._cleaning_up("close"):
            self._device.close()

    @contextmanager
    def _explained(self, verb: str, kind: type[VlcError] = InstrumentError) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:
            cause = str(error) if isinstance(error, VlcError) else repr(error)
            raise kind(
                f"{self._title} could not {verb}{place_of(error)}: {cause.rstrip('.')}. "
                "Check the device and its driver."
            ) from error

    @contextmanager
    def _cleaning_up(self, verb: str) -> Iterator[None]:
        """A failure here must not hide an error about the LEDs, or keep another device open."""
        try:
            with interrupts_held(), self._explained(verb):
                yield
        except InstrumentError as error:
            _log.warning("%s", error)


class BenchMeter(_Checked[Meter]):
    """The meter of a table ``[meters.NAME]``. Building it does no I/O."""

    def __init__(self, bench: Bench, name: str) -> None:
        super().__init__(Meter, name, bench.meters[name], bench)  # type: ignore[type-abstract]

    def read(self) -> float | None:
        """``None`` if it gave no finite number. ``InstrumentError`` if it failed."""
        with self._explained("be read"):
            reading = self._device.read()
        if not is_number(reading):
            raise InstrumentError(
                f"{self._title} gave {reading!r:.60}. Its read must give a number."
            )
        return float(reading) if math.isfinite(reading) else None


class BenchAxis(_Checked[Axis]):
    """The axis of a table ``[axes.NAME]``. Building it does no I/O."""

    def __init__(self, bench: Bench, name: str) -> None:
        super().__init__(Axis, name, bench.axes[name], bench)  # type: ignore[type-abstract]
        self.settle_s = bench.axes[name].settle_s
        with self._explained("give its limits", InputError):
            axis = self._device
            self._travel, self._names = tuple(axis.travel or ()), tuple(axis.positions)
            self._tolerance = float(axis.tolerance)
        ends = [end for end in self._travel if is_number(end) and math.isfinite(end)]
        has_travel = len(self._travel) == len(ends) == 2 and ends[0] <= ends[1]
        has_names = not isinstance(axis.positions, str) and {*map(type, self._names)} == {str}
        if not ((has_travel and not self._names) or (has_names and not self._travel)):
            raise InputError(
                f"{self._title} must declare its limits: either `travel`, as its lowest and its "
                "highest position, or `positions`, as a list of names."
            )

    def position(self, given: object) -> Position:
        """What a user's value means. One past the limits is refused."""
        if self._names:
            if str(given) not in self._names:
                raise InputError(
                    f"{self._title} has no position {given!r:.60}. Choose from "
                    f"{', '.join(self._names)}."
                )
            return str(given)
        try:
            has_prefixes = unit_of(self.name) == self.unit and self.unit not in ("", "dB", "ppm")
            number = parse_quantity(given, self.unit, prefixes=has_prefixes)
        except ValueError as error:
            raise InputError(f"{self.name} = {given!r:.60} cannot be used: {error}.") from error
        low, high = self._travel
        if not (isinstance(number, int | float) and low <= number <= high):
            raise InputError(
                f"{self._title} travels from {low:g} to {self._with_unit(high)}, so it cannot go "
                f"to {given!r:.60}. Keep its values within that."
            )
        return float(number)

    def simulated(self, position: Position) -> Mapping[str, object]:
        with self._explained("give its simulated keys", InputError):
            keys = dict(flattened(self._device.simulated(position)))
        if stray := [key for key in keys if not key.startswith(("sim.", "plugins."))]:
            raise InputError(f"{self._title} may simulate sim.* and plugins.*, not {stray[0]}.")
        return keys

    def move_to(self, given: object) -> None:
        """``InstrumentError`` unless it arrives."""
        wanted = self.position(given)
        try:
            with self._explained(f"move to {self._with_unit(wanted)}"):
                found = self._device.move_to(wanted)
            if found is not None and not self._is_at(wanted, found):
                raise InstrumentError(
                    f"{self._title} was sent to {self._with_unit(wanted)}, and reports "
                    f"{found!r:.60}. See that nothing blocks it, or raise its driver's tolerance."
                )
        except BaseException:
            with self._cleaning_up("stop"):
                self._device.stop()
            raise

    def _is_at(self, wanted: Position, found: Position) -> bool:
        if isinstance(wanted, str) or isinstance(found, str) or not is_number(found):
            return isinstance(found, str) and wanted == found
        low, high = self._travel
        return abs(found - wanted) <= self._tolerance + _ROUNDING * (high - low)

    def _with_unit(self, position: Position) -> str:
        return position if isinstance(position, str) else f"{position:.12g} {self.unit}".strip()
