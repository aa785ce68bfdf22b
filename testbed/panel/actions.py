"""The jobs that the page offers: each one's form, its command, its call and its outcome."""

import base64
import itertools
from abc import abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import Field

from drivers.base.errors import InputError
from drivers.base.settings import Settings
from drivers.base.units import Count, Number, format_quantity
from drivers.files.atomic import check_free
from testbed.bench.load import load_sweep
from testbed.bench.model import Bench
from testbed.panel.draft import Draft, as_argument, typed
from testbed.report.plot import plot_paths

Block = dict[str, Any]
"""A part of an outcome: ``heading``, ``texts`` and ``tone``, or a ``table`` or the like."""


class Action(Settings):
    """A job's options. Each field is the command's option of the same name."""

    name: ClassVar[str]
    title: ClassVar[str]
    suggested: ClassVar[str] = ""  # For ``out``, with a number in it.

    @classmethod
    def from_texts(cls, texts: Mapping[str, str]) -> Self:
        return cls.parse({key: text.strip() for key, text in texts.items() if text.strip()})

    @classmethod
    def free_name(cls) -> str:
        names = (cls.suggested.format(number) for number in itertools.count(1))
        return next(name for name in names if not Path(name).exists())

    def command(self, draft: Draft) -> str:
        words: list[str] = []
        for key, value in self.model_dump(exclude_defaults=True).items():
            option = f"--{key.replace('_', '-')}"
            for line in filter(None, map(str.strip, str(value).splitlines())):
                words += [option] if value is True else [option, as_argument(line)]
        return draft.command(self.name, *words)

    def check(self, draft: Draft) -> None:
        """Refuse what the browser may not name, and what is sure to fail. No device is asked."""
        draft.check_playable()

    @abstractmethod
    def run(self, draft: Draft) -> list[Block]:
        """In the job's process."""


class DryRun(Action):
    """Ask the instruments whether they can play this bench. Nothing is changed on them."""

    name, title = "dry-run", "Dry run"

    def command(self, draft: Draft) -> str:
        return draft.command("run", "--dry-run")

    def run(self, draft: Draft) -> list[Block]:
        from testbed.jobs.dry_run import dry_run

        planned = dry_run(draft.bench, draft.via)
        rate = format_quantity(planned.net_bit_rate, "bit/s")
        verdict = f"It can play, at {rate} net. Nothing was changed."
        return [{"heading": verdict, "texts": planned.devices, "tone": "good"}]


class Verify(Action):
    """Check what the drivers assume of your instruments, through a cable in the LED's place."""

    name, title = "verify", "Verify"

    def check(self, draft: Draft) -> None:
        super().check(draft)
        if draft.via:
            raise InputError("verify checks our instrument drivers, and --via uses none.")

    def run(self, draft: Draft) -> list[Block]:
        from testbed.jobs.verify.job import PUT_BACK, verify

        found = verify(draft.bench)
        verdicts = {True: ("holds", "good"), False: ("FAILS", "bad"), None: ("unknown", "doubt")}
        blocks = []
        for check in found.checks:
            word, tone = verdicts[check.holds]
            more = [f"Expected: {check.expected}.", check.advice] if check.holds is False else []
            texts = [check.found, *more]
            blocks.append({"heading": f"{check.name}: {word}", "texts": texts, "tone": tone})
        ending = [PUT_BACK] * bool(draft.backend and draft.backend.has_hardware)
        return [{"texts": [*ending, f"The findings and the traffic are in {found.file}."]}, *blocks]


class Calibrate(Action):
    """Measure the bench's gains, responses, nonlinearity, noise, flicker and clock."""

    name, title, suggested = "calibrate", "Calibrate", "calibration-{}.json"

    out: str = Field(title="File")
    """Its picture is written beside it. sim.calibration can name it, to simulate this bench."""
    keep_drive: bool = Field(False, title="Keep the drive")
    """Try no other LED currents. Otherwise the search goes up to 1.5 times the bench's peak."""
    force: bool = Field(False, title="Replace the file")

    def check(self, draft: Draft) -> None:
        super().check(draft)
        path = draft.confinement.output(self.out, ".json")
        for each in (path, *plot_paths(path)):
            check_free(draft.confinement.output(str(each), each.suffix), force=self.force)

    def run(self, draft: Draft) -> list[Block]:
        from testbed.jobs.calibrate import calibrate
        from testbed.report.calibration import calibration_summary, plot_calibration

        found = calibrate(
            draft.bench, via=draft.via, search=not self.keep_drive, out=self.out, force=self.force
        )
        plot_calibration(found, Path(self.out))
        picture, numbers = plot_paths(Path(self.out))
        summary = calibration_summary(found, in_vpp="drive.swing_vpp" in draft.drive)
        return [
            {"texts": [f"Wrote {self.out}, {picture} and {numbers}."]},
            {"preformatted": summary},
            {"image": base64.b64encode(picture.read_bytes()).decode(), "alt": "The calibration"},
        ]


class Doctor(Action):
    """Name what is wrong with the bench, what each fault costs, and what to do."""

    name, title = "doctor", "Doctor"

    block_beam: bool = Field(False, title="Block the beam")
    """Also measure electrical leakage. You are asked to hold a card in the beam."""

    def run(self, draft: Draft) -> list[Block]:
        from testbed.jobs.doctor.job import doctor
        from testbed.report.checkup import checkup_paragraphs

        checkup = doctor(draft.bench, via=draft.via, block_beam=self.block_beam)
        return [
            {"heading": opening, "texts": more, "tone": "doubt"} if more else {"texts": [opening]}
            for opening, *more in checkup_paragraphs(checkup, self.block_beam)
        ]


class Tune(Action):
    """Find the scheme's highest rate, free of errors or under a BER, and write that bench."""

    name, title, suggested = "tune", "Tune", "tuned-{}.toml"

    out: str = Field(title="Bench file to write")
    max_ber: Number | None = Field(None, title="Highest BER")
    """Send no code, and stay under this BER. Unset: a code, and no error."""
    force: bool = Field(False, title="Replace the file")

    def check(self, draft: Draft) -> None:
        super().check(draft)
        check_free(draft.confinement.output(self.out, ".toml"), force=self.force)

    def run(self, draft: Draft) -> list[Block]:
        from testbed.jobs.tune.job import tune

        tuning = tune(
            draft.bench, via=draft.via, out=self.out, force=self.force, max_ber=self.max_ber
        )
        rates, *evidence = str(tuning).splitlines()
        chosen = [
            [key, "a list, in the file" if isinstance(value, list) else typed(key, value)]
            for key, value in tuning.settings.items()
            if value is not None
        ]
        return [
            {"heading": rates, "texts": evidence, "tone": "good"},
            *({"texts": [warning], "tone": "doubt"} for warning in tuning.warnings),
            {"bench": self.out},
            {"table": [["Key", "Chosen"], *chosen]},
        ]


class Sweep(Action):
    """Measure a grid of settings into a folder. The same folder resumes it."""

    name, title, suggested = "sweep", "Sweep", "sweep-{}"

    vary: str = Field("", title="Vary")
    """One key a line, as KEY=V1,V2,... or KEY=START:STEP:STOP. The bench's [sweep] adds its own."""
    manual: str = Field("", title="Set by hand")
    """What you are asked to change, in the same way, as distance_m=0.5,1."""
    frames: Count | None = Field(None, title="Frames")
    """At each point. Unset: the bench's."""
    repeats: Count | None = None
    """How many times to go round the grid."""
    workers: Count | None = None
    """Processes for simulated points. Unset: one a core."""
    out: str = Field(title="Run folder")

    def check(self, draft: Draft) -> None:
        """The bench alone may be past its limits, at a value that no point has."""
        draft.confinement.run_folder(self.out)
        self._bench(draft)

    def _bench(self, draft: Draft) -> Bench:
        axes = {"vary": _axes("Vary", self.vary), "manual": _axes("Set by hand", self.manual)}
        given = {"frames": self.frames, "sweep.repeats": self.repeats}
        overrides = draft.overrides | {k: v for k, v in given.items() if v is not None}
        draft.confinement.screen(draft.source, overrides, **axes)
        return load_sweep(draft.source, overrides, **axes)

    def run(self, draft: Draft) -> list[Block]:
        from testbed.jobs.sweep.job import run_sweep

        run = run_sweep(self._bench(draft), Path(self.out), draft.via, self.workers, None)
        failed = [point.error for point in run.points if point.error is not None]
        heading = f"{len(run.points) - len(failed)} of {len(run.points)} points are in {self.out}."
        texts = [f"The first failure: {error}" for error in failed[:1]]
        return [{"heading": heading, "texts": texts, "tone": "bad" if failed else "good"}]


def _axes(title: str, text: str) -> dict[str, str]:
    axes: dict[str, str] = {}
    for line in filter(str.strip, text.splitlines()):
        key, _, values = (part.strip() for part in line.partition("="))
        if not (key and values) or key in axes:
            raise InputError(f"{title}: {line!r:.60} is not a new KEY=V1,V2,... Give one a line.")
        axes[key] = values
    return axes


ACTIONS: dict[str, type[Action]] = {
    action.name: action for action in (Doctor, Calibrate, Tune, Sweep, Verify, DryRun)
}
