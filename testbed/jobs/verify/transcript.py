"""The file that ``verify`` saves for a report: its plan, its findings and the traffic."""

import json
import logging
import platform
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from datetime import datetime
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any

from drivers.base.errors import InputError, VlcError
from drivers.files.atomic import check_writable
from drivers.instruments.connection import TRAFFIC
from drivers.lab.cable_backend import CablePlan
from testbed.bench.model import Bench
from testbed.jobs.verify.checks import Check
from testbed.jobs.verify.measurement import CableMeasurement

_log = logging.getLogger(__name__)

_FORMAT = 1


class Transcript(logging.Handler):
    """The file's content as it grows. As a log handler, it takes down the traffic.

    Attributes:
        is_wanted: Set it to ``False`` to leave no file.
    """

    def __init__(self, bench: Bench, path: Path, started: datetime) -> None:
        super().__init__()
        self.path, self.is_wanted = path, True
        self._started_s = started.timestamp()
        self.traffic: list[str] = []
        self.content: dict[str, Any] = {
            "format": _FORMAT,
            "started_at": started.isoformat(timespec="seconds"),
            "versions": {name: version(name) for name in ("vlc-testbed", "pyvisa", "pyvisa-py")},
            "system": f"Python {platform.python_version()} on {platform.platform()}",
            "bench": bench.model_dump(
                mode="json", include={"backend", "seed", "frame", "drive", "lab"}, warnings=False
            ),
            "instruments": [],
            "cables": [],
            "checks": [],
            "measurements": [],
            "error": None,
            "traffic": self.traffic,
        }

    def emit(self, record: logging.LogRecord) -> None:
        self.traffic.append(f"{record.created - self._started_s:.3f} {record.getMessage()}")

    def add_plan(self, plan: CablePlan) -> None:
        self.content["instruments"] = plan.description.splitlines()
        self.content["cables"] = [
            {
                "led": cable.point.number,
                "generator": cable.point.led.generator,
                "generator_channel": cable.point.channel,
                "scope_channel": cable.scope_channel,
                "offset_v": cable.point.offset_v(cable.point.bias_a),
                "peak_v": cable.point.peak_v,
                "rate_hz": plan.rate_hz,
            }
            for cable in plan.cables
        ]

    def add_findings(
        self, measurements: Sequence[CableMeasurement], checks: Sequence[Check]
    ) -> None:
        self.content["checks"] = [asdict(check) for check in checks]
        self.content["measurements"] = [
            {"led": seen.cable.point.number, **asdict(each)}
            for seen in measurements
            for each in seen.ranges
        ]

    def save(self) -> None:
        text = json.dumps(self.content, indent=1, default=lambda array: array.tolist())
        try:
            self.path.write_text(text + "\n", encoding="utf-8")
        except OSError as error:  # The findings, or an LED that is still on, matter more.
            _log.warning("Could not write %s: %s.", self.path, error.strerror)


@contextmanager
def kept_transcript(bench: Bench, out: Path | None) -> Iterator[Transcript]:
    """Claim a new file, and fill it however the block ends, unless no instrument was called."""
    started = datetime.now().astimezone()
    transcript = Transcript(bench, _claim(out, started), started)
    level, propagates = TRAFFIC.level, TRAFFIC.propagate
    TRAFFIC.propagate = propagates and TRAFFIC.isEnabledFor(logging.DEBUG)  # Nobody else asked.
    TRAFFIC.setLevel(logging.DEBUG)
    TRAFFIC.addHandler(transcript)
    try:
        yield transcript
    except BaseException as error:
        transcript.content["error"] = f"{type(error).__name__}: {error}"
        transcript.is_wanted &= bool(transcript.traffic)
        where = f"The traffic so far is in {transcript.path}."
        if transcript.is_wanted and isinstance(error, VlcError):
            error.args = (f"{error} {where}",)
        elif transcript.is_wanted:
            _log.info("%s", where)
        raise
    finally:
        TRAFFIC.removeHandler(transcript)
        TRAFFIC.setLevel(level)
        TRAFFIC.propagate = propagates
        if transcript.is_wanted:
            transcript.save()
        else:
            transcript.path.unlink(missing_ok=True)


def _claim(out: Path | None, started: datetime) -> Path:
    """Create the file empty, so that no other command can take its name meanwhile."""
    stem = f"verify-{started:%Y%m%d-%H%M%S}"
    for attempt in count(1):
        path = out or Path(f"{stem}.json" if attempt == 1 else f"{stem}-{attempt}.json")
        try:
            check_writable(path)
            path.touch(exist_ok=False)
            break
        except FileExistsError:
            if out:
                raise InputError(f"{out} exists already. Choose another name.") from None
        except OSError as error:
            raise InputError(
                f"Cannot write {path}: {error.strerror}. Choose another name with --out."
            ) from error
    return path
