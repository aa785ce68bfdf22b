"""The paper's two parameter sets, a point of its experiment, and its eight panels."""

from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from drivers.base.settings import Settings
from drivers.base.units import Count, Decibels, Number
from testbed.phy.settings import FrameSettings, ReceiverSettings
from testbed.phy.windows import Window

FRACTIONAL_GRID_POINTS = 32


@dataclass(frozen=True)
class _Setup:
    """One of the paper's parameter sets."""

    n_delay: int
    n_pilots: int
    n_taps: int
    n_paths: int
    doppler_span: int


# Both have N = 64, 2 LEDs, 2 photodiodes and a prefix as long as the taps.
_SETUPS = {"A": _Setup(64, 4, 16, 5, 15), "B": _Setup(32, 6, 8, 4, 7)}


class OperatingPoint(Settings):
    """Everything that decides a trial but its seed. ``None`` keeps the paper's value."""

    setup: Literal["A", "B"] = "A"
    snr_db: Decibels = Field(ge=-30, le=80)
    crosstalk: Number = Field(0.3, ge=0, le=10)
    modulation: str = "bpsk"
    n_pilots: Count | None = None
    fractional: bool = False
    doppler_points: Count | None = None
    max_iterations: Count = 50
    tx_window: Window = "rectangular"
    rx_window: Window = "rectangular"
    bias_db: Decibels | None = Field(None, ge=0.1, le=30)

    def resolved(self) -> dict[str, Any]:
        """Every setting, with the set-up's own value for those left unset."""
        return self.model_dump() | {
            "n_pilots": self.frame.n_pilots,
            "doppler_points": self.receiver.doppler_points,
            "modulation": self.frame.modulation,
        }

    @model_validator(mode="after")
    def _possible(self) -> Self:
        self.receiver.check_against(self.frame)
        return self

    @property
    def n_paths(self) -> int:
        return _SETUPS[self.setup].n_paths

    @property
    def noise_variance(self) -> float:
        return float(10 ** (-self.snr_db / 10))

    @property
    def frame(self) -> FrameSettings:
        setup = _SETUPS[self.setup]
        return FrameSettings.parse(
            {
                "n_delay": setup.n_delay,
                "n_pilots": setup.n_pilots if self.n_pilots is None else self.n_pilots,
                "prefix_chips": setup.n_taps,
                "modulation": self.modulation,
                "tx_window": self.tx_window,
                "rx_window": self.rx_window,
            }
        )

    @property
    def receiver(self) -> ReceiverSettings:
        span = _SETUPS[self.setup].doppler_span
        usual = FRACTIONAL_GRID_POINTS if self.fractional else span
        points = usual if self.doppler_points is None else self.doppler_points
        return ReceiverSettings.parse(
            {"doppler_span": span, "doppler_points": points, "max_iterations": self.max_iterations}
        )


@dataclass(frozen=True)
class Panel:
    """One of the paper's plots.

    Attributes:
        grid: Each point's differences from the defaults.
        x: The setting along the horizontal axis.
        family: A second setting, if each of its values has its own axes.
        left_out: Built-in estimators that the paper does not draw here.
    """

    title: str
    shows: Literal["nmse", "ser"]
    grid: tuple[dict[str, object], ...]
    x: str = "snr_db"
    family: str | None = None
    left_out: tuple[str, ...] = ()


def _against_snr(**settings: object) -> tuple[dict[str, object], ...]:
    return tuple({"snr_db": snr_db, **settings} for snr_db in range(0, 31, 5))


_FRACTIONAL = "Set A, fractional Doppler"
PANELS = {
    "1a": Panel("Set A", "nmse", _against_snr()),
    "1b": Panel("Set A", "ser", _against_snr()),
    "2a": Panel(
        "Set A",
        "nmse",
        tuple({"snr_db": snr, "n_pilots": n} for snr in (10, 20) for n in (1, 2, 4, 8, 12)),
        x="n_pilots",
        family="snr_db",
    ),
    "2b": Panel(
        "Set A",
        "ser",
        tuple(
            {"modulation": name, "snr_db": lowest_db + step}
            for name, lowest_db in (("qpsk", 5), ("16qam", 15), ("64qam", 20))
            for step in range(0, 21, 5)
        ),
        family="modulation",
        left_out=("lmmse", "focuss"),
    ),
    "3a": Panel("Set B", "nmse", _against_snr(setup="B")),
    "3b": Panel("Set B", "ser", _against_snr(setup="B")),
    "4a": Panel(_FRACTIONAL, "nmse", _against_snr(fractional=True)),
    "4b": Panel(_FRACTIONAL, "ser", _against_snr(fractional=True)),
}
