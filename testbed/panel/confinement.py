"""What the browser may name: installed plug-ins, and files in the starting folder.

A bench is screened as plain tables, before it is parsed, since parsing imports its scheme. All its
text is screened, so a key that is added later is confined too.
"""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from drivers.base.errors import InputError
from testbed.bench.keys import axes_of
from testbed.bench.load import BUILT_IN, unchecked_values
from testbed.bench.plugins import PLUGIN_KINDS

_PLUGIN_KEYS = {key.rpartition(".")[2] for key in PLUGIN_KINDS} | {"driver"}
_MODULE = re.compile(r"[\w.]+:[^\W\d]\w*")
_AXES = re.compile(r"^(sweep\.(vary|manual)\.)+")
# Windows takes COM3 for a device in any folder, so as a file's name it would lead outside.
_PORT = re.compile(
    r"/dev/(tty\w|cu\.|pts/|rfcomm|usbtmc|serial/by-\w+/)[\w.:+-]*|(\\\\\.\\)?(?i:COM)\d+"
)
_VISA_SERIAL = re.compile(r"^ASRL|::INSTR$", re.IGNORECASE)


@dataclass(frozen=True)
class Confinement:
    """The starting folder, and what the command line named, which is trusted wherever it lies.

    Attributes:
        source: The command line's bench.
        home: Where its modules were looked for. Elsewhere the same name may be another module.
        trusted: Its keys, each with a text.
    """

    root: str
    source: str
    home: str
    trusted: list[list[str]]

    @classmethod
    def around(cls, source: str, overrides: Mapping[str, Any]) -> Self:
        """The current folder."""
        root = Path.cwd().resolve()
        values, folder = unchecked_values(source, overrides)
        return cls(str(root), source, str(folder or root), [list(pair) for pair in _texts(values)])

    def inside(self, name: str | Path) -> Path:
        """The real path behind a name, through any links. ``InputError`` if it lies outside."""
        try:
            path = Path(self.root, name)
            # By its spelling first: on Windows, resolving \\host\share would call that host.
            if Path(os.path.normpath(path)).is_relative_to(self.root):
                real = Path(os.path.realpath(path))
                if real.is_relative_to(self.root):
                    return real
        except (OSError, ValueError) as error:
            raise InputError(f"{str(name)!r:.80} cannot be a file's name. Give another.") from error
        raise InputError(
            f"{str(name)!r:.200} leads outside {self.root}, and the panel stays in the folder in "
            "which it was started. Copy it there, or start the panel in a folder that holds it."
        )

    def output(self, name: str, suffix: str) -> Path:
        """A file to write. Its ending is fixed, so that the browser can write no module."""
        if Path(name).suffix != suffix or self.inside(name).suffix != suffix:
            raise InputError(f"End the name {name!r:.80} in {suffix}.")
        return Path(name)

    def run_folder(self, name: str) -> Path:
        """A folder that is read and written throughout, so no link in it may lead outside."""
        if (folder := self.inside(name)) == Path(self.root):
            raise InputError("Name a folder of its own for the run, such as sweep-1.")
        for place, folders, files in os.walk(folder):
            for entry in (Path(place, each) for each in (*folders, *files)):
                if not self.inside(entry).is_relative_to(folder):
                    raise InputError(f"{entry} is a link that leads out of its run. Remove it.")
        return Path(name)

    def screen(self, source: str, overrides: Mapping[str, Any], **axes: Mapping[str, str]) -> None:
        """Refuse a bench, with a sweep's further axes, that names a module or an outside file."""
        if source not in BUILT_IN and source != self.source:
            self.inside(source)
        values, folder = unchecked_values(source, overrides)
        home = folder or Path(self.root)
        trusted = {(key, text) for key, text in self.trusted} if home == Path(self.home) else set()
        for key, text in {*_texts(values), *_texts({"sweep": axes})} - trusted:
            self._screen_text(key, text, home)

    def _screen_text(self, key: str, text: str, home: Path) -> None:
        name = key.rpartition(".")[2]
        if key.startswith("labels.") or (key.startswith("audio.") and name.endswith("_device")):
            return
        if (":" in text and name in _PLUGIN_KEYS) or _MODULE.fullmatch(text):
            raise InputError(
                f"{key} = {text!r:.80} names a module, and the browser may import none. Put it in "
                "a bench file, and start with that: vlc-testbed panel FILE"
            )
        if "://" in text and not text.startswith("tcp://"):  # ipc:// and spy:// name files.
            raise InputError(
                f"{key} = {text!r:.80} is a kind of address that the browser may not name. Put it "
                "in a bench file, and start with that: vlc-testbed panel FILE"
            )
        if name == "address":
            text = _VISA_SERIAL.sub("", text.strip())
            if _PORT.fullmatch(text):
                return
        self.inside(text)
        if home.is_relative_to(self.root):
            self.inside(home / text)


def _texts(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Each text under its dotted key. A sweep's values stand under the key that they vary."""
    if _AXES.fullmatch(f"{key}."):
        value = axes_of(value)
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _texts(inner, f"{key}.{name}" if key else str(name))
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from _texts(inner, key)
    elif isinstance(value, str):
        yield _AXES.sub("", key), value
