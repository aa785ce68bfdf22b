"""Axes and meters: a lab's own rail, filter wheel or power meter, beside the link's instruments."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, TypeAlias

from pydantic import Field, JsonValue

from drivers.base.plugins import Plugin
from drivers.base.settings import Settings
from drivers.base.units import Seconds

Position: TypeAlias = float | str


class MeterSettings(Settings):
    """A meter of your own, which ``sweep`` reads at each point. NAME ends in its unit."""

    driver: Plugin
    """An installed plug-in's name, or module:name."""
    options: dict[str, JsonValue] = Field(default_factory=dict)
    """A table of that driver's own settings, such as its address."""


class AxisSettings(MeterSettings):
    """A rail or a wheel, which ``sweep --vary NAME=...`` sets. NAME ends in its unit."""

    settle_s: Seconds = Field(0.0, ge=0, le=86_400)
    """How long to wait after each move."""


class Auxiliary(ABC):  # noqa: B024
    """What axes and meters share. One does no I/O before ``open``.

    Attributes:
        settings_type: Parses the ``options`` of its table, which arrive as ``settings``.
        unit: Of its numbers, such as ``"m"``, ``"deg"`` or ``"W"``.
    """

    settings_type: ClassVar[type[Settings]] = Settings
    unit: str = ""

    def __init__(self, settings: Settings | None = None) -> None:
        self.settings = self.settings_type() if settings is None else settings

    def open(self) -> None:  # noqa: B027
        """Connect."""

    def close(self) -> None:  # noqa: B027
        """Release the device. It is called however the work ends, also if ``open`` failed."""


class Meter(Auxiliary):
    """Something that gives one number, such as an optical power meter."""

    @abstractmethod
    def read(self) -> float:
        """A fresh reading, in ``unit``. NaN if it has none, as when it is over its range."""


class Axis(Auxiliary):
    """Something that a sweep moves. It declares either ``travel`` or ``positions``.

    Attributes:
        travel: The lowest and the highest position, in ``unit``.
        positions: The names of its positions, as of a filter wheel.
        tolerance: How far from the wanted position it may come to rest, in ``unit``.
    """

    travel: tuple[float, float] | None = None
    positions: Sequence[str] = ()
    tolerance: float = 0.0

    @abstractmethod
    def move_to(self, position: Position) -> Position | None:
        """Return once it is at rest, with the position read back, or ``None`` if it has none."""

    def stop(self) -> None:
        """Halt at once. It is called when a move fails or is interrupted."""

    def simulated(self, position: Position) -> Mapping[str, object]:
        """The ``sim.*`` keys that stand for a position on a simulated bench. No I/O."""
        return {}
