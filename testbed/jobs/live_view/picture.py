"""From one short capture to all that the live view shows."""

import time
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from calibration.dsp.levels import Levels
from calibration.model import LOWEST_SHARE
from drivers.base.arrays import Complex, Real
from drivers.base.units import significant
from testbed.bench.model import Bench
from testbed.jobs.events import Event
from testbed.jobs.live_view.feeds import Snapshot
from testbed.link import views
from testbed.link.result import Traces
from testbed.link.score import Score, ScoredFrame
from testbed.phy.receiver.pipeline import DecodedFrame, Receiver
from testbed.phy.settings import FrameSettings

HISTORY_S = 60.0
_POOLED_S = 2.0  # The BER in figures is that of so long, since one frame has few bits.
_MOST_SYMBOLS = 3000  # Of all LEDs together.
_EYE = (500, 8)  # Symbols of all LEDs together, and samples of each.
_MOST_LINKS = 16


@dataclass(frozen=True, kw_only=True)
class LivePicture(Event):
    """One look at a running link. What needs a frame is ``None`` if none arrived.

    Attributes:
        figures: ``snr_db``, ``evm_percent``, ``ber`` and its ``bits``, and ``bit_rate``: the net
            rate of the frames that arrived.
        photodiodes: Each channel's ``level_db`` in the signal's band, its ``best_db`` so far, and
            its ``clipped_share``.
        history: Columns of the last minute's pictures: ``time_s`` from now, ``ber``,
            ``evm_percent``, ``bit_rate``, and ``clean_bit_rate`` of the frames without an error.
    """

    frame: FrameSettings
    figures: dict[str, float | None]
    photodiodes: list[dict[str, float]]
    level_unit: str
    spectrum: dict[str, Any]
    constellation: dict[str, Any] | None
    eye: dict[str, Any] | None
    channel: dict[str, Any] | None
    delay_doppler: dict[str, Any] | None
    subcarriers: dict[str, Any] | None
    history: dict[str, list[float | None]]
    warnings: list[str]


class Painter:
    """Makes the pictures, and remembers the best levels and the last minute's figures."""

    def __init__(self) -> None:
        self._best_db: dict[int, float] = {}
        self._history: deque[dict[str, Any]] = deque()
        self._pooled_from_s = 0.0

    def forget_best(self) -> None:
        self._best_db.clear()

    def note_change(self) -> None:
        """So that the BER in figures holds no error of the settings before."""
        self._pooled_from_s = time.monotonic()

    def picture(self, snapshot: Snapshot, receiver: Receiver) -> LivePicture | None:
        """``None`` if it came too early to hold its frames, and no others."""
        bench, frame = snapshot.bench, snapshot.bench.frame
        scored: list[ScoredFrame] = []
        score, last = Score(bench, scored.append, keeps_arrays=False), None
        receiver.keeps_chips = True
        decoding = score.decoding(snapshot.capture, receiver, snapshot.noise_seed)
        score.reception.diagnosis.note_sending(())
        for decoded in decoding.frames():
            if decoded.header.total == bench.frames:  # Not one from before the last change.
                score.add(last := decoded)
        if snapshot.is_early and (len(scored) < snapshot.n_frames or decoding.observed.foreign):
            return None
        score.reception.note_capture(decoding)
        n_sent = max(snapshot.n_frames, len(scored))
        figures = score.reception.figures(n_sent, frame.payload_bits, score.bit_errors)
        traces: Traces = figures["_traces"]
        curves, symbols = traces.curves(), traces.symbols
        self._remember(figures, sum(not each.bit_errors for each in scored))
        is_pam = frame.modem.modulation.endswith(("pam", "ook"))
        return LivePicture(
            frame=frame,
            figures=self._figures(figures),
            photodiodes=self._photodiodes(decoding.levels, frame),
            level_unit=f"dB{decoding.levels.unit}",
            spectrum=_spectrum(curves["spectrum"], frame),
            constellation=None if symbols is None or is_pam else _constellation(symbols, frame),
            eye=_eye(symbols, frame) if symbols is not None and is_pam else None,
            channel=None if traces.gains is None else _channel(traces.gains, frame),
            delay_doppler=_delay_doppler(last, bench) if last and scored else None,
            subcarriers=curves.get("subcarriers"),
            history=self._columns(),
            warnings=list(figures["warnings"]),
        )

    def _remember(self, figures: dict[str, Any], n_clean: int) -> None:
        now_s, frame_rate = time.monotonic(), figures["net_bit_rate"] / figures["frames_sent"]
        self._history.append(
            {key: figures[key] for key in ("ber", "evm_percent", "bits", "bit_errors")}
            | {
                "time_s": now_s,
                "bit_rate": frame_rate * figures["frames_found"],
                "clean_bit_rate": frame_rate * n_clean,
            }
        )
        while self._history[0]["time_s"] < now_s - HISTORY_S:
            self._history.popleft()

    def _figures(self, figures: dict[str, Any]) -> dict[str, float | None]:
        since_s = max(self._history[-1]["time_s"] - _POOLED_S, self._pooled_from_s)
        pooled = [row for row in self._history if row["time_s"] >= since_s]
        bits, errors = (sum(row[key] for row in pooled) for key in ("bits", "bit_errors"))
        return {
            "snr_db": figures["snr_db"],
            "evm_percent": figures["evm_percent"],
            "ber": errors / bits if figures["frames_found"] else None,
            "bits": bits,
            "bit_rate": sum(row["bit_rate"] for row in pooled) / len(pooled),
        }

    def _columns(self) -> dict[str, list[float | None]]:
        rows, now_s = self._history, self._history[-1]["time_s"]
        return {"time_s": [round(row["time_s"] - now_s, 2) for row in rows]} | {
            key: [row[key] and significant(row[key], 4) for row in rows]
            for key in ("ber", "evm_percent", "bit_rate", "clean_bit_rate")
        }

    def _photodiodes(self, levels: Levels, frame: FrameSettings) -> list[dict[str, float]]:
        """From the spectrum, so that there is a level to aim by before any frame arrives."""
        hertz, top_hz = levels.frequencies_hz, frame.bandwidth_hz
        in_band = (hertz > LOWEST_SHARE * top_hz) & (hertz <= top_hz)
        power = levels.density[:, in_band].sum(axis=1) * hertz[1]
        levels_db = (10 * np.log10(np.maximum(power, 1e-20))).tolist()
        for index, level_db in enumerate(levels_db):
            self._best_db[index] = max(level_db, self._best_db.get(index, level_db))
        return [
            {"level_db": levels_db[index], "best_db": self._best_db[index], "clipped_share": share}
            for index, share in enumerate(levels.overloaded_share.tolist())
        ]


def _listed(values: Real, decimals: int) -> Any:
    return np.round(np.nan_to_num(values.astype(float)), decimals).tolist()


def _spectrum(curves: dict[str, Any], frame: FrameSettings) -> dict[str, Any]:
    shown = views.around_the_band(hertz := np.array(curves["frequencies_hz"]), frame)
    return {
        "frequencies_hz": hertz[shown].tolist(),
        "density_db": np.array(curves["density_db"])[:, shown].tolist(),
        "band_edge_hz": frame.bandwidth_hz,
    }


def _constellation(symbols: Complex, frame: FrameSettings) -> dict[str, Any]:
    """Every so many, which reaches all subcarriers. A loading table may leave an LED silent."""
    stride = -(-symbols.size // _MOST_SYMBOLS)
    rows = [row[row != 0] for row in symbols[:, ::stride]]
    ideal = views.ideal_points(frame)
    return {
        "leds": [[_listed(row.real, 4), _listed(row.imag, 4)] for row in rows],
        "ideal": [_listed(ideal.real, 4), _listed(ideal.imag, 4)],
        "edge": views.symbols_edge(symbols, frame),
    }


def _eye(symbols: Complex, frame: FrameSettings) -> dict[str, Any]:
    n_symbols, per_symbol = max(_EYE[0] // len(symbols), 64), _EYE[1]
    traces = [views.eye_traces(row.real[:n_symbols], frame.rolloff, per_symbol) for row in symbols]
    return {
        "symbols": np.linspace(-1, 1, 2 * per_symbol + 1).tolist(),
        "leds": [_listed(each, 3) for each in traces],
        "edge": 1.4 * views.symbols_edge(symbols, frame),  # The pulses overshoot between symbols.
    }


def _channel(gains: Complex, frame: FrameSettings) -> dict[str, Any]:
    hertz, levels_db = views.channel_response(gains, frame)
    stride = max(len(hertz) // 64, 1)
    pairs = sorted(np.ndindex(*gains.shape[:2]), key=lambda pair: pair[0] != pair[1])
    return {
        "frequencies_hz": hertz[::stride].tolist(),
        "links": [
            {
                "photodiode": pd + 1,
                "led": led + 1,
                "gain_db": _listed(levels_db[pd, led, ::stride], 2),
            }
            for pd, led in pairs[:_MOST_LINKS]
        ],
    }


def _delay_doppler(decoded: DecodedFrame, bench: Bench) -> dict[str, Any]:
    found = views.delay_doppler_of(decoded, bench)
    return {
        "delays_s": found.delays_s.tolist(),
        "dopplers_hz": found.dopplers_hz.tolist(),
        "power_db": _listed(found.power_db, 1),
        "range_db": views.MAP_RANGE_DB,
    }
