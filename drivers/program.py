"""The ``--via`` backend: an outside program reads the WAV ``{tx}`` and writes ``{rx}``."""

import logging
import os
import re
import shlex
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

from pydantic import Field

from drivers.backend import Backend, Plan, Request, check_sample_rate
from drivers.base.errors import BackendError, InputError, StillOnError
from drivers.base.settings import Settings
from drivers.base.units import Seconds
from drivers.files.audio import MAX_DATA_BYTES, check_wav_fits, read_wav, write_wav
from drivers.process import Outcome, run_program
from drivers.signals import Capture, Waveform

_MAX_SAMPLES = 2**26
_CHUNK_SAMPLES = 2**18
_EXAMPLE = '--via "python my_script.py {tx} {rx}"'
_QUOTED = re.compile(r""""[^"]*"|'[^']*'""")
_SHELL_OPERATOR = re.compile(r"(?<!\S)(\d?[<>]+|[|&;]+)")

_log = logging.getLogger(__name__)


class ViaSettings(Settings):
    """The outside program of ``--via``. The command itself never comes from a file."""

    timeout_s: Seconds | None = Field(default=None, gt=0)
    """How long the program may run. Unset: 30 s plus 5 times the waveform's duration."""


class ProgramBackend(Backend):
    """Runs a command once for each exchange, without a shell."""

    settings_type = ViaSettings
    settings: ViaSettings

    def __init__(
        self, command: str, sample_rate_hz: float, settings: ViaSettings | None = None
    ) -> None:
        super().__init__(settings)
        self.command = command
        self.sample_rate_hz = sample_rate_hz
        self._warned = False

    def check(self, request: Request) -> None:
        super().check(request)
        _parse(self.command)
        check_wav_fits(n_channels=request.n_leds, n_samples=0, sample_rate_hz=self.sample_rate_hz)
        check_sample_rate(self.sample_rate_hz, request.essential_band_hz, "the WAV file for --via")
        if "{tx}" not in self.command and not self._warned:
            self._warned = True
            _log.warning("The --via command has no {tx}, so the program is not told what to play.")

    def plan(self, request: Request) -> Plan:
        self.check(request)
        return Plan(
            request=request,
            sample_rate_hz=self.sample_rate_hz,
            max_samples=min(_MAX_SAMPLES, MAX_DATA_BYTES // (2 * request.n_leds)),
            description=f"Playing through the program: {self.command}",
            has_fixed_rate=True,
            via=self.command,
        )

    def play_and_record(self, plan: Plan, waveform: Waveform, seed: int) -> Capture:
        timeout_s = self.settings.timeout_s or 30 + 5 * waveform.duration_s
        with tempfile.TemporaryDirectory(prefix="vlc-via-", ignore_cleanup_errors=True) as folder:
            files = {"{tx}": Path(folder, "tx.wav"), "{rx}": Path(folder, "rx.wav")}
            _write(files["{tx}"], waveform)
            argv = [
                re.sub(r"\{[tr]x\}", lambda match: str(files[match[0]]), word)
                for word in _parse(self.command)
            ]
            try:
                outcome = run_program(argv, timeout_s)
            except OSError as error:
                raise BackendError(
                    f"The --via program {argv[0]} did not start: {error.strerror or error}. "
                    f"If it is a script, name its interpreter first, as in {_EXAMPLE}."
                ) from error
            _check_outcome(outcome, timeout_s)
            return _load(files["{rx}"], outcome)

    def off(self) -> None:
        """Nothing to do: an exchange waits for its program, or stops it."""


def split_command(command: str) -> list[str]:
    r"""Split at spaces outside quotes. A backslash is a plain character, as Windows needs.

    >>> split_command(r'C:\lab\run.exe --in={tx} "my notes.txt"')
    ['C:\\lab\\run.exe', '--in={tx}', 'my notes.txt']
    """
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split = True
    lexer.commenters = lexer.escape = ""
    try:
        return list(lexer)
    except ValueError as error:
        raise InputError(
            f"The --via command has a quote that never closes: {command}\n"
            "Close it, or put a name that holds an apostrophe in double quotes."
        ) from error


def _parse(command: str) -> list[str]:
    """The command's words, the first being the program's full path."""
    words = split_command(command)
    if not words or not words[0]:
        raise InputError(f"The --via command is empty. Name a program, as in {_EXAMPLE}.")
    if "\0" in command:
        raise InputError("The --via command holds a NUL character. Remove it.")
    if operator := _SHELL_OPERATOR.search(_QUOTED.sub("_", command)):
        raise InputError(
            f"The --via command runs with no shell, so `{operator[0]}` has no meaning in it. "
            f"Put the steps in a script and name that, as in {_EXAMPLE}."
        )
    if not any("{rx}" in word for word in words):
        raise InputError(
            "The --via command has no {rx}, the WAV file that the program must write. "
            f"Add it, as in {_EXAMPLE}."
        )
    if program := shutil.which(words[0]):
        return [program, *words[1:]]
    if os.path.isfile(words[0]):  # noqa: PTH113  (Path.is_file raises on a name that is too long)
        raise InputError(
            f"The --via program {words[0]} is a file, but cannot be run by that name. Name its "
            f"interpreter first, as in {_EXAMPLE}, or make it executable and give its full path."
        )
    raise InputError(
        f"The --via program {words[0]} was not found. Check its name, or give its full path "
        "(in quotes if it holds a space)."
    )


def _write(path: Path, waveform: Waveform) -> None:
    n_leds, n_samples = waveform.samples.shape
    starts = range(0, n_samples, _CHUNK_SAMPLES)
    write_wav(
        path,
        (waveform.samples[:, start : start + _CHUNK_SAMPLES] for start in starts),
        n_channels=n_leds,
        n_samples=n_samples,
        sample_rate_hz=waveform.sample_rate_hz,
    )


def _check_outcome(outcome: Outcome, timeout_s: float) -> None:
    if outcome.status is None:
        raise StillOnError(
            f"The --via program did not finish in {timeout_s:.4g} s and was stopped. An LED that "
            "it drives may still be on: check the bench. If it needs longer, raise via.timeout_s."
            + outcome.quote()
        )
    if outcome.status:
        ending = (
            f"failed with exit status {outcome.status}"
            if outcome.status > 0
            else f"was ended by signal {-outcome.status}"
        )
        raise BackendError(
            f"The --via program {ending}. Run it by itself to find the cause.{outcome.quote()}"
        )


def _load(path: Path, outcome: Outcome) -> Capture:
    if not path.exists():
        raise BackendError(
            "The --via program ended without writing {rx}. It must save its recording as a WAV "
            "file under that name before it exits." + outcome.quote()
        )
    try:
        capture = read_wav(path)
        return replace(capture, samples=capture.read(0, capture.shape[1]))
    except InputError as error:
        reason = str(error).replace(str(path), "{rx}")
        raise BackendError(
            f"The --via program's recording cannot be used. {reason}{outcome.quote()}"
        ) from error
