"""The public surface, one line for each thing that is promised to stay.

After a deliberate addition, `python -m tests.surface.listing` writes promised.txt anew. A line that
its diff removes or changes breaks users' programs.
"""

import dataclasses
import inspect
import json
import tomllib
from pathlib import Path
from typing import Literal, get_args, get_origin

import typer.main

import testbed
from drivers.base.plugins import OUR_PACKAGES
from drivers.base.settings import section_type
from sim_backend.instruments.bench import GENERATORS, SCOPES, SUPPLIES
from testbed.bench.keys import flattened
from testbed.bench.load import BUILT_IN
from testbed.cli.app import app
from testbed.phy.constellations import MODULATIONS, PAM_MODULATIONS
from testbed.phy.fec.coding import CODES, LONG_RATES
from testbed.phy.windows import WINDOWS

PROMISED = Path(__file__).with_name("promised.txt")
PROJECT = Path(testbed.__file__).parents[1] / "pyproject.toml"
# The rest of these classes serves the product itself.
DOCUMENTED = {
    "Received": "chips equalised frame noise_variance samples settings taps",
    "Scheme": "demodulate is_unipolar maps_bits modulate modulation n_symbols payload_chips "
    "samples_per_chip title",
}
EXPORTED = {getattr(testbed, name) for name in testbed.__all__}
# What these hold is pinned as bench keys, or serves the product itself.
OPAQUE = {"Bench", "Observation", *DOCUMENTED}
# Users build these, so a further field needs a default.
BUILT_BY_USERS = (
    "Capture Drive Estimate GeneratorLimits Pcm Plan Record Request SoftSymbols SupplyLimits "
    "SupplyReading Timebase Waveform"
)
# The keys whose choices are not in their type.
NAMES = {
    "frame.code": (*CODES, f"long-{LONG_RATES[0]}..{LONG_RATES[-1]} ({len(LONG_RATES)} rates)"),
    "frame.rx_window": WINDOWS,
    "frame.modulation": (*MODULATIONS, *PAM_MODULATIONS),
    "frame.tx_window": WINDOWS,
    "virtual.generator": GENERATORS,
    "virtual.scope": SCOPES,
    "virtual.supply": SUPPLIES,
}


def surface():
    return sorted(
        [*exports(), *commands(), *project(), *bench_keys(testbed.Bench, ""), *built_in_benches()]
    )


def exports():
    for name in testbed.__all__:
        thing = getattr(testbed, name)
        if inspect.isclass(thing):
            yield from members(name, thing)
        else:
            yield f"python {name}{arguments(thing)}"
            yield from held_by(f"{name}()", inspect.signature(thing).return_annotation)
    if testbed.__version__:
        yield "python __version__"
    if testbed.load_bench().frame.payload_bits:  # The manual names it, and it is no key.
        yield "python Bench.frame.payload_bits"


def fields_of(kind):
    """Their types, by their public names."""
    if dataclasses.is_dataclass(kind):
        types = {field.name: field.type for field in dataclasses.fields(kind)}
    else:
        types = {key: field.annotation for key, field in getattr(kind, "model_fields", {}).items()}
    return {name: each for name, each in types.items() if not name.startswith("_")}


def held_by(path, annotation):
    """The fields of records that users get, though they cannot import their classes."""
    for inner in get_args(annotation):
        yield from held_by(path, inner)
    if isinstance(annotation, type) and annotation not in EXPORTED:
        for name, inner in fields_of(annotation).items():
            yield f"python {path}.{name}"
            yield from held_by(f"{path}.{name}", inner)


def members(name, kind):
    ours = [base for base in kind.__mro__ if base.__module__.split(".")[0] in OUR_PACKAGES]
    bases = [b.__name__ for b in kind.__mro__[1:-1] if b.__module__ == "builtins" or b in ours]
    yield f"python class {name}({', '.join(bases)})"
    fields = list(fields_of(kind))
    if name not in OPAQUE:
        for field, annotation in fields_of(kind).items():
            yield from held_by(f"{name}.{field}", annotation)
    if issubclass(kind, testbed.VlcError):
        yield f"status {name} {kind.exit_status}"
    if inspect.isabstract(kind):
        yield f"python subclass {name} writes {' '.join(sorted(kind.__abstractmethods__))}"
    if name in BUILT_BY_USERS.split():
        taken = inspect.signature(kind).parameters.values()
        yield f"python build {name}({', '.join(p.name for p in taken if p.default is p.empty)})"
    found = {*fields, *(member for base in ours for member in vars(base))}
    if name in DOCUMENTED:
        fields += [field for base in ours for field in inspect.get_annotations(base)]
        found = found.union(fields).intersection(DOCUMENTED[name].split())
    for member in found:
        if not member.startswith(("_", "model_")):
            value = None if member in fields else getattr(kind, member)
            is_method = inspect.isroutine(value) and callable(value)  # Not a cached property.
            yield f"python {name}.{member}{arguments(value) if is_method else ''}"


def arguments(function):
    signature = inspect.signature(function)
    bare = [
        parameter.replace(annotation=parameter.empty, default=plain(parameter.default))
        for parameter in signature.parameters.values()
    ]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def plain(default):
    is_plain = isinstance(default, str | int | float | tuple | None)
    return default if is_plain or default is inspect.Parameter.empty else ...


def commands():
    program = typer.main.get_command(app)
    yield from (f"program {'/'.join(parameter.opts)}" for parameter in program.params)
    for name, command in program.commands.items():
        yield f"command {name}"
        order = [each.name for each in command.params if not each.opts[0].startswith("-")]
        if len(order) > 1:
            yield f"order {name} {' '.join(order)}"
        for parameter in command.params:
            is_option = parameter.opts[0].startswith("-")
            spelled = "/".join(parameter.opts) if is_option else f"<{parameter.name}>"
            yield f"command {name} {spelled}{' (required)' if parameter.required else ''}"
            yield from (f"command {name} {opposite}" for opposite in parameter.secondary_opts)
            if parameter.default and plain(parameter.default) is not ...:
                yield f"default {name} {spelled} = {parameter.default!r}"


def project():
    """The program's name, the extras, and the built-in plug-ins' groups and names."""
    values = tomllib.loads(PROJECT.read_text(encoding="utf-8"))["project"]
    yield from (f"program {name}" for name in values["scripts"])
    yield from (f"extra {name}" for name in values["optional-dependencies"])
    for group, names in values["entry-points"].items():
        yield from (f"plug-in {group} {name}" for name in names)


def choices(annotation):
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return [choice for inner in get_args(annotation) for choice in choices(inner)]


def bench_keys(model, prefix):
    """With their defaults, since a changed default needs a new format."""
    for key, field in model.model_fields.items():
        if section := section_type(field.annotation):
            number = "N." if get_origin(field.annotation) is dict else ""
            yield from bench_keys(section, f"{prefix}{key}.{number}")
            continue
        for choice in NAMES.get(prefix + key) or choices(field.annotation):
            yield f"choice {prefix}{key} {choice}"
        if field.is_required():
            yield f"key {prefix}{key}"
        else:
            yield f"key {prefix}{key} = {json.dumps(field.get_default(call_default_factory=True))}"


def built_in_benches():
    for name, values in BUILT_IN.items():
        yield f"bench {name}"
        yield from (f"bench {name} {key} = {json.dumps(value)}" for key, value in flattened(values))


if __name__ == "__main__":
    PROMISED.write_text("\n".join(surface()) + "\n", encoding="utf-8", newline="\n")
