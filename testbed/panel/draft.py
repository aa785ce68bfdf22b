"""The bench that the page shows: a built-in one or a file, and the edits that were typed."""

import os
import shlex
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from drivers.backend import Backend
from drivers.base.errors import InputError, VlcError
from drivers.base.units import format_quantity
from drivers.files.atomic import check_writable
from testbed.bench.assemble import choose_backend, request_for, request_with_drive
from testbed.bench.keys import flattened, look_up, parse_value, unit_of
from testbed.bench.load import BUILT_IN, load_bench, unchecked_values
from testbed.bench.model import Bench
from testbed.bench.render import toml_value, write_bench
from testbed.link.preparation import checked_receiver
from testbed.panel.confinement import Confinement


@dataclass(frozen=True)
class Draft:
    """As a command line would name it.

    Attributes:
        edits: The text of each ``--set``, by its key. An empty one unsets the key.
        via: From the panel's own command line, never from the browser.
    """

    confinement: Confinement
    source: str
    edits: dict[str, str] = field(default_factory=dict)
    via: str | None = None

    @property
    def overrides(self) -> dict[str, Any]:
        return {key: parse_value(text) if text else None for key, text in self.edits.items()}

    @property
    def backend_name(self) -> str:
        """Also that of its section. A program takes the place of the bench's own."""
        return "via" if self.via else str(self.bench.backend)

    @cached_property
    def bench(self) -> Bench:
        """Raises ``InputError`` if a value is malformed. It need not be ready to play."""
        self.confinement.screen(self.source, self.overrides)
        return load_bench(self.source, self.overrides)

    @cached_property
    def backend(self) -> Backend | None:
        """Only to be asked what it can do. It is never opened."""
        try:
            return choose_backend(self.bench, self.via)
        except VlcError:
            return None

    @cached_property
    def problem(self) -> str | None:
        """Why it cannot play, as far as that shows without a device: an LED's limits, say."""
        bench = self.bench
        try:
            (self.backend or choose_backend(bench, self.via)).check(request_for(bench, self.via))
            checked_receiver(bench)
        except VlcError as error:
            return str(error)
        return None

    def check_playable(self) -> None:
        if self.problem:
            raise InputError(self.problem)

    @property
    def drive(self) -> dict[str, str]:
        """The drive in force as edits, also where the bench leaves it to its backend."""
        drive = self.backend and request_with_drive(self.bench, self.backend, self.via).drive
        if not drive:
            return {}
        swings_vpp = self.bench.drive and self.bench.drive.swing_vpp
        swing = ("swing_vpp", swings_vpp) if swings_vpp else ("swing_a", drive.swing_a)
        return {
            f"drive.{key}": typed(key, values[:1] if len(set(values)) == 1 else values)
            for key, values in (("bias_a", drive.bias_a), swing)
        }

    def edited(self, texts: Mapping[str, str]) -> Self:
        """An empty text drops its edit, or else unsets what the source itself says."""
        edits = dict(self.edits)
        if self.bench.drive is None and any(texts.get(key) for key in self.drive):
            edits |= self.drive  # Bias and swing come as a pair.
        own, _ = unchecked_values(self.source, {})
        for key, text in texts.items():
            edits[key] = text.strip()
            if not edits[key] and look_up(own, key) is None:
                del edits[key]
        return replace(self, edits=edits)

    def rewiring(self, other: Bench) -> dict[str, str]:
        """The edits that give it the other's instruments. A sweep may vary a channel, say."""
        own, wanted = (
            dict(flattened(each.lab.model_dump(warnings=False), "lab."))
            for each in (self.bench, other)
        )
        return {key: typed(key, value) for key, value in wanted.items() if value != own.get(key)}

    def saved(self, name: str, *, force: bool) -> Self:
        """Write the bench, and go on from its file."""
        path = self.confinement.output(name, ".toml")
        check_writable(path)
        if path.exists() and not force:
            raise FileExistsError(name)
        opening = "A vlc-testbed bench, saved by the panel. Run it with: vlc-testbed run THIS_FILE"
        write_bench(self.bench, path, opening=opening, chosen=())
        saved = replace(self, source=name, edits={})
        try:
            saved.confinement.screen(name, {})
        except InputError as error:
            raise InputError(f"{name} is saved, but the panel cannot open it. {error}") from error
        return saved

    def currents(self) -> list[dict[str, str]]:
        """Each LED's currents and voltages, as in a dry run. No device is asked."""
        if self.problem or self.backend is None:
            return []
        points = self.backend.operating_points(request_for(self.bench, self.via))
        return [
            {
                key: format_quantity(float(value), unit)
                for key, value in led.items()
                if (unit := unit_of(key)) in ("A", "V", "Vpp")
            }
            for led in points
        ]

    def command(self, name: str, *options: str) -> str:
        """The line that does the same in a terminal."""
        words = [name, self.source if self.source in BUILT_IN else as_argument(self.source)]
        for key, text in self.edits.items():
            words += ["--set", f"{key}={text}"] if text else []
        line = command_line(*words, *(["--via", self.via] if self.via else []), *options)
        unset = [key for key, text in self.edits.items() if not text]
        return f"{line}  # Save the bench first: --set cannot unset {unset[0]}" if unset else line


def command_line(*words: str) -> str:
    """Quoted for this system's shell. It is only ever shown."""
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join(["vlc-testbed", *words])


def as_argument(name: str) -> str:
    """
    >>> as_argument("-a.toml"), as_argument("a.toml")
    ('./-a.toml', 'a.toml')
    """
    return f"./{name}" if name.startswith("-") else name


def typed(key: str, value: Any) -> str:
    """A value as one would type it after ``--set KEY=``.

    >>> typed("chip_rate_hz", 32e3), typed("scheme", "ofdm"), typed("note", "12"), typed("a", None)
    ('32 kHz', 'ofdm', '"12"', '')
    """
    if value is None or value == ():
        return ""
    text = toml_value(key, str(value) if isinstance(value, str) else value)
    bare = parse_value(text)
    is_plain = isinstance(bare, str) and bare and parse_value(bare.strip()) == bare
    return bare if is_plain else " ".join(text.split("\n")).removesuffix(".0")
