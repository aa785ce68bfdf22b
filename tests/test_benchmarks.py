"""The benchmarks take too long for CI. This checks that all they name of the product is there."""

import ast
import importlib
import inspect
import pkgutil

import pytest

from tests.paths import ROOT

OURS = ("testbed", "sim_backend", "calibration", "drivers", "tests")
OPTIONAL = {"code_waterfall": "ldpc", "panel_times": "playwright"}
SCRIPTS = sorted(path.stem for path in (ROOT / "benchmarks").glob("*.py"))


def imported_names(tree):
    """Also those imported inside a function, or from a neighbour."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((each.asname or each.name, each.name) for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((a.asname or a.name, f"{node.module}.{a.name}") for a in node.names)


def stale_uses(source):
    """Names that are gone, and calls that their signature no longer takes."""
    tree = ast.parse(source)
    homes = {
        name: home for name, home in imported_names(tree) if home.split(".")[0] in (*OURS, *SCRIPTS)
    }

    def path_of(node):
        if isinstance(node, ast.Attribute):
            return (owner := path_of(node.value)) and f"{owner}.{node.attr}"
        return homes.get(node.id) if isinstance(node, ast.Name) else None

    for node in ast.walk(tree):
        is_call = isinstance(node, ast.Call)
        if path := path_of(node.func if is_call else node):
            try:
                found = pkgutil.resolve_name(path)
                if is_call:
                    check_call(found, node)
            except (AttributeError, ImportError, TypeError) as error:
                yield f"{path}: {error}"


def check_call(function, call):
    try:
        signature = inspect.signature(function)
    except ValueError:  # A built-in may have none.
        return
    given = [each for each in call.args if not isinstance(each, ast.Starred)]
    named = {each.arg: each for each in call.keywords if each.arg}
    is_whole = (len(given), len(named)) == (len(call.args), len(call.keywords))
    (signature.bind if is_whole else signature.bind_partial)(*given, **named)


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_benchmark_names_only_what_exists(name):
    assert not set(stale_uses((ROOT / "benchmarks" / f"{name}.py").read_text(encoding="utf-8")))
    if package := OPTIONAL.get(name):
        pytest.importorskip(package, reason=f"its names hold, but only {package} can import it")
    importlib.import_module(name)


def test_the_steps_that_sweep_speed_times_exist():
    for owner, names in importlib.import_module("sweep_speed").STORING_STEPS.items():
        assert [name for name in names if not hasattr(owner, name)] == []


@pytest.mark.parametrize(
    "line",
    [
        "testbed.gone",
        "testbed.run('sim', gone=1)",
        "testbed.load_bench('sim', {}, 3, *more)",
        "from testbed.store.snapshots import FrameArray; FrameArray",
        "from tuned_link import rate_text; rate_text()",
    ],
)
def test_a_stale_use_is_seen(line):
    assert list(stale_uses(f"import testbed\ndef main(): {line}"))
