"""The plug-in schemes that a user names again for a replay, and which point each one serves."""

import math
from collections.abc import Sequence
from typing import Any

from drivers.base.errors import InputError
from drivers.base.plugins import PluginName, as_plugin_name, is_built_in, is_object, short_name
from testbed.bench.keys import axis_values
from testbed.bench.load import load_bench
from testbed.bench.model import Bench
from testbed.bench.plugins import SCHEME
from testbed.phy.schemes.naming import SchemeFacts
from testbed.phy.schemes.plugin import StoredScheme
from testbed.store.reader import StoredPoint

_MAY_CHANGE = {"title", "gross_bits_per_chip", "signature"}
_ROUNDING = 1e-6  # Of a signature. Two waveforms' differ by about one over the root of the chips.


class NamedSchemes:
    """A replay changes no scheme. It only loads the one that made the captures."""

    def __init__(self, *given: Any) -> None:
        values = [value for each in given if each != [] for value in axis_values(SCHEME, each)]
        for value in values:
            if not is_object(value) and (
                not isinstance(value, str) or is_built_in("scheme", value)
            ):
                raise _cannot_change(value)
        self.names = [as_plugin_name(value) for value in values]
        self._serving: dict[str, PluginName] = {}

    def match(self, points: Sequence[StoredPoint]) -> None:
        """Refuse unless each stored plug-in has a name that gives the same waveform."""
        benches = {str(b.frame.scheme): b for b in map(StoredPoint.bench, points) if _facts_of(b)}
        if self.names and not benches:
            raise _cannot_change(self.names[0])
        spare = [name for name in self.names if str(name) not in benches]
        for stored, bench in benches.items():
            # One that has moved is known by its class and its waveform.
            found = [name for name in self.names if str(name) == stored] or [
                name for name in spare if _may_be(name, bench)
            ]
            if len(found) != 1:
                raise InputError(
                    f"The run used the scheme {stored!r}, and a stored run never loads code. If "
                    f"you trust it, name it again from the folder of its file: --set {SCHEME}="
                    f"{','.join(benches)}. From Python, scheme= also takes objects."
                    + f" What you gave is not that one: {', '.join(self.names)}."
                    * bool(spare)
                )
            self._serving[stored] = found[0]
            spare = [name for name in spare if name is not found[0]]

    def bench_of(self, point: StoredPoint) -> Bench:
        stored = point.bench()
        if not _facts_of(stored):
            return stored
        bench = _with_scheme(stored, name := self._serving[str(stored.frame.scheme)])
        if not _sends_the_same(bench, stored):
            raise InputError(
                f"The scheme {name} no longer sends what the captures hold: its sizes or its "
                "modulate have changed. Go back to the one that made them, or run a new sweep."
            )
        return bench


def _cannot_change(value: object) -> InputError:
    return InputError(
        f"A replay cannot change {SCHEME} to {value!r}: the captures are made. That key only names "
        "again a plug-in that the run used. For another scheme, run a new sweep."
    )


def _facts_of(bench: Bench) -> SchemeFacts | None:
    return modem.facts if isinstance(modem := bench.frame.modem, StoredScheme) else None


def _with_scheme(stored: Bench, name: PluginName) -> Bench:
    table = stored.plugins.get(short_name(stored.frame.scheme), {})
    return load_bench(stored, {SCHEME: name, "plugins": {short_name(name): table}})


def _may_be(name: PluginName, stored: Bench) -> bool:
    try:
        return _sends_the_same(_with_scheme(stored, name), stored)
    except InputError:
        if short_name(name) == short_name(stored.frame.scheme):
            raise
        return False  # Another point's scheme need not suit this frame.


def _sends_the_same(bench: Bench, stored: Bench) -> bool:
    now, before = _facts_of(bench), _facts_of(stored)
    return (
        now is not None
        and before is not None
        and now.model_dump(exclude=_MAY_CHANGE) == before.model_dump(exclude=_MAY_CHANGE)
        and math.isclose(now.signature, before.signature, abs_tol=_ROUNDING)
    )
