"""Writes bench-keys.md from the settings' own models: `python docs/write_bench_keys.py`."""

from collections.abc import Iterator
from pathlib import Path
from typing import get_origin

from pydantic.fields import FieldInfo

from drivers.base.settings import Settings, section_type
from testbed.bench.model import Bench
from testbed.bench.render import summary_of, toml_value

PAGE = Path(__file__).with_name("bench-keys.md")
OPENING = """\
# Bench-file keys

Every key of a [bench file](bench-files.md), with its default. `python docs/write_bench_keys.py`
writes this page from the code.
"""
SIGNS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def page() -> str:
    return "\n".join([OPENING, *tables(Bench, "")])


def tables(model: type[Settings], name: str) -> Iterator[str]:
    sections = {key: section_type(field.annotation) for key, field in model.model_fields.items()}
    rows = [row(key, field) for key, field in model.model_fields.items() if not sections[key]]
    heading = f"## `[{name}]`\n\n{summary_of(model)}" if name else "## Top level"
    yield "\n".join(
        [heading, "", "| Key | Default | Range | Meaning |", "|---|---|---|---|", *rows, ""]
    )
    for key, section in sections.items():
        if section:
            number = ".N" if get_origin(model.model_fields[key].annotation) is dict else ""
            number = ".NAME" if key in ("axes", "meters") else number
            yield from tables(section, f"{name}.{key}{number}".lstrip("."))


def row(key: str, field: FieldInfo) -> str:
    value = None if field.is_required() else field.get_default(call_default_factory=True)
    default = "unset" if value in (None, {}, ()) else f"`{toml_value(key, value)}`"
    limits = [
        f"{sign} {getattr(limit, rule):,}".removesuffix(".0")
        for limit in field.metadata
        for rule, sign in SIGNS.items()
        if getattr(limit, rule, None) is not None
    ]
    meaning = " ".join((field.description or "").split()).replace("``", "`").replace("|", r"\|")
    cells = f"`{key}`", "required" if field.is_required() else default, ", ".join(limits), meaning
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
