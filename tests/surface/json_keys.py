"""The promised JSON keys. The `cli` fixture holds every object that a test prints against them.

Each line of json_keys.txt is one shape: a command, or a list in its object, and then the keys.
"""

from pathlib import Path

PROMISED = Path(__file__).with_name("json_keys.txt").read_text(encoding="utf-8").splitlines()


def shapes(command, printed):
    if "error" in printed and len(printed) == 1:
        return
    yield f"{command}: {' '.join(sorted(printed))}"
    for key, value in printed.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            yield f"{command}.{key}: {' '.join(sorted(value[0]))}"


def assert_promised(command, printed):
    for shape in shapes(command, printed):
        assert shape in PROMISED, "Keys may be added to json_keys.txt, and never taken away."
