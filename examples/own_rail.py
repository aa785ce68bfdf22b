"""Your own axes and meter: a rail, a filter wheel and a power meter. rail_sweep.toml names them.

These only pretend. Yours would connect in `open`, send their commands, and disconnect in `close`.
"""

import testbed

PRETEND = {"distance_m": 0.5, "filter": "open"}  # Where the hardware would be.
LOSS_DB = {"open": 0, "nd03": 3, "nd10": 10}


class RailSettings(testbed.Settings):
    """Read from [axes.NAME.options], and checked like any other section."""

    length_m: float = 1.0


class Rail(testbed.Axis):
    settings_type = RailSettings
    unit, tolerance = "m", 1e-4

    @property
    def travel(self) -> tuple[float, float]:
        return 0.1, self.settings.length_m  # Any nearer, and the photodiode would hit the lens.

    def move_to(self, position: float) -> float:
        PRETEND["distance_m"] = round(position, 4)  # Steps of 0.1 mm.
        return PRETEND["distance_m"]

    def simulated(self, position: float) -> dict:
        return {"sim.photodiode.1.position_m": [position, 0, 0]}


class FilterWheel(testbed.Axis):
    positions = tuple(LOSS_DB)

    def move_to(self, position: str) -> str:
        PRETEND["filter"] = position
        return position

    def simulated(self, position: str) -> dict:
        return {"sim.photodiode.1.responsivity_a_per_w": 0.35 * 10 ** (-LOSS_DB[position] / 10)}


class PowerMeter(testbed.Meter):
    unit = "W"

    def read(self) -> float:
        return 0.5e-6 / PRETEND["distance_m"] ** 2 * 10 ** (-LOSS_DB[PRETEND["filter"]] / 10)
