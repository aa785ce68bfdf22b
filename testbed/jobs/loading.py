"""Measuring OFDM's loading table on a bench, and trying it there."""

import logging
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from drivers.base.errors import InputError
from drivers.files.atomic import check_free
from drivers.safety.hold import one_hold
from testbed.bench.load import BenchSource, load_bench, resolve
from testbed.bench.model import Bench
from testbed.bench.render import write_bench
from testbed.jobs.events import step
from testbed.jobs.run import run
from testbed.jobs.session import Session
from testbed.link.preparation import said_once
from testbed.link.result import Result
from testbed.phy.constellations import MODULATIONS
from testbed.phy.loading import best_loading
from testbed.phy.schemes.ofdm import Ofdm

_log = logging.getLogger(__name__)

_FEWEST_SYMBOLS = 400  # On each subcarrier. Its noise is then known to about 0.2 dB.
NO_TABLE = {"frame.subcarrier_bits": None, "frame.subcarrier_power_db": None}
_WIDEST_DB = 40
_OPENING = "A vlc-testbed bench with a measured loading table. Both ends of the link need it."


@dataclass(frozen=True, kw_only=True)
class Loading:
    """A measured loading table, and what it gained.

    Attributes:
        bench: With the table.
        plain, loaded: A run without the table, which gave it, and a later one with it.
    """

    bench: Bench
    plain: Result
    loaded: Result

    def to_dict(self) -> dict[str, Any]:
        frame = self.bench.frame
        return {
            "subcarrier_bits": np.array(frame.subcarrier_bits).tolist(),
            "subcarrier_power_db": np.array(frame.subcarrier_power_db).tolist(),
            "plain": self.plain.to_dict(),
            "loaded": self.loaded.to_dict(),
        }


@one_hold()
@said_once(Session.__module__)  # Which names the devices.
def measure_loading(
    bench: BenchSource,
    *,
    mean_bits: float | None = None,
    seed: int | None = None,
    via: str | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
) -> Loading:
    """Run the bench as plain OFDM, share bits and power out by its errors, and run it again.

    Args:
        mean_bits: For each symbol. By default those of ``frame.modulation``, so the rate stays.
        out: A bench file to write. ``force`` replaces one that exists.
    """
    if mean_bits is not None and not 0 < mean_bits <= len(MODULATIONS):
        raise InputError(
            f"A symbol cannot carry {mean_bits} bits. Give more than 0, up to {len(MODULATIONS)}."
        )
    if out is not None:
        check_free(Path(out), force=force)
    given = resolve(bench, seed=seed)
    if given.frame.scheme != "ofdm":
        _log.info("Loading is for ofdm, which takes the place of %s here.", given.frame.scheme)
    bench = load_bench(given, {"frame.scheme": "ofdm", **NO_TABLE})
    n_cells = Ofdm(bench.frame).cell_counts
    frames = max(bench.frames, math.ceil(_FEWEST_SYMBOLS / n_cells.mean()))
    with step(0, 0.5):
        plain = run(bench, frames=frames, via=via)
    plain.check()
    n_bits = (mean_bits or bench.frame.modem.led_bits.mean()) * n_cells.sum()
    table = _table(plain, math.ceil(n_bits * bench.frame.n_leds))
    bench = load_bench(bench, table)
    with step(0.5, 1):
        loaded = run(bench, frames=frames, via=via)
    loaded.check()
    if out is not None:
        check_free(Path(out), force=force)  # The runs took time.
        write_bench(bench, Path(out), opening=_OPENING, chosen=table)
    return Loading(bench=bench, plain=plain, loaded=loaded)


def _table(plain: Result, n_bits: int) -> dict[str, Any]:
    """A list for each LED, or a plain one for a single LED."""
    frame, measured = plain._traces.bench.frame, plain._traces.subcarrier_noise
    assert measured is not None
    noise = np.maximum(measured if frame.n_leds > 1 else measured[0], 1e-20)
    bits, powers = best_loading(noise, Ofdm(frame).cell_counts, n_bits)
    powers_db = np.clip(10 * np.log10(np.where(bits, powers, 1)), -_WIDEST_DB, _WIDEST_DB)
    return dict(zip(NO_TABLE, (bits.tolist(), (powers_db.round(1) + 0).tolist()), strict=True))
