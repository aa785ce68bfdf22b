"""Writes reference.md from the program itself: `python docs/write_reference.py`."""

import inspect
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, get_origin

import typer.main
from pydantic.fields import FieldInfo

import testbed
from drivers.base.settings import Settings, section_type
from testbed.bench.render import summary_of, toml_value
from testbed.cli.app import app
from testbed.jobs.monitor import Light
from testbed.jobs.tune.job import Tuning

PAGE = Path(__file__).with_name("reference.md")
SHARED = ("--set", "--seed", "--via", "--trace", "--json", "--debug")
RESULTS = {
    "`run` and `receive`": testbed.Result,
    "`receive`, of a file": testbed.FileResult,
    "`tune`": Tuning,
    "`monitor`, for each photodiode": Light,
}
TEXT = """\
# Reference

`python docs/write_reference.py` writes this page from the code.

## Commands

`vlc-testbed COMMAND --help` explains each option. Most commands also take {shared}.

{commands}
## Results

These are the keys of `--json` whose names need explaining. `None` is JSON's `null`: the value could
not be measured, or does not apply. For other commands, see `help` on their Python results.

{results}
## Python

`help(testbed.NAME)` describes each of these.

{names}

## Bench-file keys

Each key is shown with its default, if it has one. A value out of range is refused with the range.

{keys}"""


def page() -> str:
    commands = typer.main.get_command(app).commands.values()  # type: ignore[attr-defined]
    return TEXT.format(
        shared=", ".join(f"`{name}`" for name in SHARED),
        commands=table(["Command", "Does", "Options"], map(command_row, commands)),
        results="\n".join(table([name, "Meaning"], attributes(of)) for name, of in RESULTS.items()),
        names=", ".join(f"`{name}`" for name in dir(testbed) if not name.startswith("_")),
        keys="\n".join(sections(testbed.Bench, "", {})),
    )


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(map(cell, row))} |\n" for row in [headings, *rows]]
    return "".join([lines[0], "|---" * len(headings) + "|\n", *lines[1:]])


def cell(text: str) -> str:
    return " ".join(text.split()).replace("``", "`").replace("|", r"\|")


def command_row(command: Any) -> list[str]:
    arguments = [each.metavar for each in command.params if not each.opts[0].startswith("-")]
    options = [each.opts[0] for each in command.params if each.opts[0].startswith("-")]
    own = " ".join(f"`{name}`" for name in options if name not in SHARED)
    return [f"`{' '.join([command.name, *arguments])}`", command.help.split("\n\n")[0], own]


def attributes(kind: type) -> Iterator[list[str]]:
    """The entries under ``Attributes:`` in its docstring, but for a bench, which JSON lacks."""
    listed = (inspect.getdoc(kind) or "").partition("Attributes:")[2]
    for names, meaning in re.findall(r"^    (\w[\w, ]*): (.*(?:\n {8}.*)*)", listed, re.MULTILINE):
        if names != "bench":
            yield [re.sub(r"\w+", r"`\g<0>`", names), meaning]


def sections(model: type[Settings], name: str, seen: dict[type, str]) -> Iterator[str]:
    """Each table of keys once: a section that repeats or extends another refers to it."""
    inner = {key: section_type(field.annotation) for key, field in model.model_fields.items()}
    base = next((kind for kind in model.__mro__ if kind in seen), None)
    if base is model:
        yield f"### `[{name}]`\n\nAs `[{seen[model]}]`.\n"
        return
    seen[model] = name
    if name:
        also = f" It also has the keys of `[{seen[base]}]`." if base else ""
        yield f"### `[{name}]`\n\n{summary_of(model)}{also}\n"
    inherited = getattr(base, "model_fields", ())
    own = [key for key in model.model_fields if not inner[key] and key not in inherited]
    yield table(["Key", "Meaning"], (key_row(key, model.model_fields[key]) for key in own))
    for key, section in inner.items():
        if section:
            number = ".N" if get_origin(model.model_fields[key].annotation) is dict else ""
            number = ".NAME" if key in ("axes", "meters") else number
            yield from sections(section, f"{name}.{key}{number}".lstrip("."), seen)


def key_row(key: str, field: FieldInfo) -> list[str]:
    if field.is_required():
        return [f"`{key}`", f"Required. {field.description}"]
    value = field.get_default(call_default_factory=True)
    default = "" if value in (None, {}, ()) else f" = {toml_value(key, value)}"
    return [f"`{key}{default}`", field.description or ""]


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
