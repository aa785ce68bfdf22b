"""A tuned bench as a commented file."""

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from drivers.base.settings import Settings
from drivers.files.atomic import replacing
from testbed.bench.load import sections_with_files
from testbed.bench.model import Bench
from testbed.bench.render import snapshot_as_toml, summary_of, toml_value

_ALWAYS = ("frame", "waveform", "receiver")


def write_bench(bench: Bench, path: Path, *, opening: str, chosen: Collection[str]) -> None:
    """Every key of the sections that are in use. Those among ``chosen`` are marked."""
    folder = path.resolve().parent

    def from_folder(name: str) -> str:
        """A file beside the bench moves with it. Any other keeps its full path."""
        file = Path(name)
        return file.relative_to(folder).as_posix() if file.is_relative_to(folder) else name

    values = bench.model_dump(warnings=False)
    values |= sections_with_files(values, from_folder)
    in_use = {*_ALWAYS, bench.backend, *bench.model_dump(exclude_defaults=True, warnings=False)}
    values = {k: v for k, v in values.items() if k in in_use or not isinstance(v, dict)}
    comment = "".join(f"# {line}\n" for line in opening.splitlines())
    with replacing(path) as scratch:
        text = "".join(_section(bench, values, (), chosen))
        scratch.write_text(f"{comment}\n{text}", encoding="utf-8")


def _section(
    settings: Settings, values: Mapping[str, Any], names: tuple[str, ...], chosen: Collection[str]
) -> Iterator[str]:
    if names:
        yield f"\n# {summary_of(type(settings))}\n[{'.'.join(names)}]\n"
    for key, value in values.items():
        description = type(settings).model_fields[key].description
        if not isinstance(value, dict) and (description or value is not None):
            yield f"# {' '.join(description.split())}\n" if description else ""
            mark = "  # tuned" if ".".join((*names, key)) in chosen else ""
            yield f"# {key} =\n" if value is None else f"{_pair(key, value)}{mark}\n"
    for key, table in values.items():
        inner = getattr(settings, key)
        if isinstance(inner, Settings):
            yield from _section(inner, table, (*names, key), chosen)
        elif isinstance(inner, dict) and all(isinstance(each, Settings) for each in inner.values()):
            for number, each in inner.items():
                yield from _section(each, table[number], (*names, key, number), chosen)
        elif isinstance(inner, dict):  # A table of the user's own keys.
            heading = f"\n[{'.'.join((*names, key))}"
            yield f"{heading}]\n" + _plain(table).replace("\n[", f"{heading}.")


def _pair(key: str, value: Any) -> str:
    if isinstance(value, float):
        return f"{key} = {toml_value(key, value)}"
    return _plain({key: value}).rstrip("\n")


def _plain(values: Mapping[str, Any]) -> str:
    return snapshot_as_toml(_listed(values)).removeprefix(snapshot_as_toml({}))


def _listed(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _listed(item) for key, item in value.items()}
    return [_listed(item) for item in value] if isinstance(value, list | tuple) else value
