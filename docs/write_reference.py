"""Writes reference.md from the program itself: `python docs/write_reference.py`."""

import inspect
import re
from collections.abc import Iterable, Iterator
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
DRAWING = ("--style", "--label")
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

`vlc-testbed COMMAND --help` explains each option. Most commands also take
{shared}, and those that draw take {drawing}.

| Command | Does | Options |
|---|---|---|
{commands}
## Results

These are the keys of `--json` whose names need explaining. `None` is JSON's `null`: the value could
not be measured, or does not apply. For other commands, see `help` on their Python results.

{results}
## Python

`help(testbed.NAME)` describes each of these.

{names}

## Bench-file keys

Each key is shown with its default, if it has one. Mathematical symbols are the paper's, and are in
the [glossary](glossary.md).

{keys}"""


def page() -> str:
    commands = typer.main.get_command(app).commands.values()  # type: ignore[attr-defined]
    return TEXT.format(
        shared=", ".join(f"`{name}`" for name in SHARED),
        drawing=" and ".join(f"`{name}`" for name in DRAWING),
        commands="".join(map(command_row, commands)),
        results="\n".join(f"### {name}\n\n{items(attributes(of))}" for name, of in RESULTS.items()),
        names=", ".join(f"`{name}`" for name in dir(testbed) if not name.startswith("_")),
        keys="\n".join(sections()),
    )


def one_line(text: str) -> str:
    return " ".join(text.split()).replace("``", "`")


def items(entries: Iterable[tuple[str, str]]) -> str:
    return "".join(f"- {name}: {one_line(meaning)}\n" for name, meaning in entries)


def command_row(command: Any) -> str:
    arguments = [each.metavar for each in command.params if not each.opts[0].startswith("-")]
    options = [each.opts[0] for each in command.params if each.opts[0].startswith("-")]
    own = " ".join(f"`{name}`" for name in options if name not in SHARED + DRAWING)
    summary = one_line(command.help.split("\n\n")[0])
    return f"| `{' '.join([command.name, *arguments])}` | {summary} | {own} |\n"


def attributes(kind: type) -> Iterator[tuple[str, str]]:
    """The entries under ``Attributes:`` in its docstring, but for a bench, which JSON lacks."""
    listed = (inspect.getdoc(kind) or "").partition("Attributes:")[2]
    for names, meaning in re.findall(r"^    (\w[\w, ]*): (.*(?:\n {8}.*)*)", listed, re.MULTILINE):
        if names != "bench":
            yield re.sub(r"\w+", r"`\g<0>`", names), meaning


def tables(model: type[Settings], name: str) -> Iterator[tuple[type[Settings], str]]:
    """This TOML table's model and name, and then those of all the tables inside it."""
    yield model, name
    for key, field in model.model_fields.items():
        if section := section_type(field.annotation):
            number = ".N" if get_origin(field.annotation) is dict else ""
            number = ".NAME" if key in ("axes", "meters") else number
            yield from tables(section, f"{name}.{key}{number}".lstrip("."))


def sections() -> Iterator[str]:
    """Each key once: tables that are alike share a heading, and an extension names its base."""
    names: dict[type[Settings], list[str]] = {}
    for model, name in tables(testbed.Bench, ""):
        names.setdefault(model, []).append(f"`[{name}]`")
    for model, own_names in names.items():
        base = next((kind for kind in model.__mro__[1:] if kind in names), None)
        if model is not testbed.Bench:
            also = f" It also has the keys of {names[base][0]}." if base else ""
            yield f"### {', '.join(own_names)}\n\n{summary_of(model)}{also}\n"
        yield items(
            key_entry(key, field)
            for key, field in model.model_fields.items()
            if not section_type(field.annotation) and key not in getattr(base, "model_fields", ())
        )


def key_entry(key: str, field: FieldInfo) -> tuple[str, str]:
    if field.is_required():
        return f"`{key}`", f"Required. {field.description}"
    value = field.get_default(call_default_factory=True)
    default = "" if value in (None, {}, ()) else f" = {toml_value(key, value)}"
    return f"`{key}{default}`", field.description or ""


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
