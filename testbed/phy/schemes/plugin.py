"""A user's scheme behind checks, and its stand-in in a stored run."""

import copy
import json
import math
from collections import UserDict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from drivers.base.arrays import TINY, Complex, Real
from drivers.base.errors import InputError
from drivers.base.plugins import failure_text, place_of, short_name
from testbed.phy.estimation.contract import SoftSymbols
from testbed.phy.schemes.contract import Scheme
from testbed.phy.schemes.naming import SchemeFacts, SchemeName
from testbed.phy.schemes.received import Received
from testbed.phy.sequences import fixed_bits, fixed_chips
from testbed.phy.settings import MAX_FRAME_CHIPS, FrameSettings, ReceiverSettings

# A stored run rebuilds what was sent without the scheme's code.
_OURS = ("symbols_of", "constellation", "groups", "n_bits", "bit_grid")
_LARGEST = 1e6  # Against unit power. A larger value is a division by almost nothing.
_POWER_REFUSED_DB, _POWER_NOTED_DB = 20, 0.5
_MEAN_NOTED = 0.1  # Of the RMS.


class SchemeError(InputError):
    """A plug-in scheme broke its contract."""


def plugin_scheme(frame: FrameSettings, name: SchemeName) -> "StoredScheme":
    return StoredScheme(frame, name.facts) if name.facts else CheckedScheme(frame, name)


class StoredScheme(Scheme):
    """A scheme of which only the facts are known. It has sizes and symbols, but no chips."""

    def __init__(self, frame: FrameSettings, facts: SchemeFacts) -> None:
        self.facts, self.modulation = facts, facts.modulation
        super().__init__(frame)
        self.n_symbols, self.payload_chips = facts.n_symbols, facts.payload_chips
        self.is_unipolar, self.samples_per_chip = facts.is_unipolar, facts.samples_per_chip
        if frame.n_leds * max(self.n_symbols, self.payload_chips) > MAX_FRAME_CHIPS:
            raise SchemeError(
                f"The scheme {frame.scheme} has {self.n_symbols} symbols in {self.payload_chips} "
                f"samples for each LED, and the limit for all is {MAX_FRAME_CHIPS}. Shorten it."
            )

    @property
    def title(self) -> str:
        return self.facts.title

    @property
    def fingerprint(self) -> str:
        return self.facts.fingerprint

    @property
    def gross_bits_per_chip(self) -> float:
        return self.facts.gross_bits_per_chip

    def modulate(self, symbols: Complex) -> Real:
        raise self._not_loaded()

    def demodulate(self, received: Received) -> Complex | SoftSymbols:
        raise self._not_loaded()

    def _not_loaded(self) -> InputError:
        return InputError(
            f"The run used the scheme {self.frame.scheme!r}, and a stored run never loads code. If "
            'you trust it, name it again: load_bench(bench, {"frame.scheme": NAME}).'
        )


class _Options(UserDict[str, Any]):
    """A table that notes which keys are read, so that a misspelt one does not pass unseen."""

    def __init__(self, table: Mapping[str, Any]) -> None:
        super().__init__(copy.deepcopy(table))
        self.unread = set(table)

    def __getitem__(self, key: str) -> Any:
        self.unread.discard(key)
        return super().__getitem__(key)


class CheckedScheme(StoredScheme):
    """A user's scheme. Nothing that it returns goes on unchecked, least of all to an LED."""

    def __init__(self, frame: FrameSettings, name: SchemeName) -> None:
        self.frame, self._options = frame, _Options(name.options)
        self._own = self._built(name)
        super().__init__(frame, self._facts(name))
        chips = self.modulate(self.symbols_of(fixed_bits("peaks 0", self.n_bits)))
        if not abs(_power_db(chips)) < _POWER_REFUSED_DB:
            raise self._fault(self._own.modulate, _wrong_power(chips))
        signature = np.mean(chips * fixed_chips("signature", *chips.shape))
        self.facts = self.facts.model_copy(update={"signature": float(signature)})

    def modulate(self, symbols: Complex) -> Real:
        own = self._own
        with self._calling():
            chips = own.modulate(
                (symbols.real > 0).astype(int) if own.maps_bits else symbols.copy()
            )
        return self._array(own.modulate, chips, "samples", self.payload_chips, float)

    def demodulate(self, received: Received) -> Complex | SoftSymbols:
        method = self._own.demodulate
        with self._calling():
            found = method(received)
        if self._own.maps_bits:
            return _as_symbols(self._array(method, found, "soft bits", self.n_symbols, float))
        if not isinstance(found, SoftSymbols):
            return self._array(method, found, "symbols", self.n_symbols, complex)
        values = self._array(method, found.values, "symbols", self.n_symbols, complex)
        variances = self._array(method, found.variances, "variances", self.n_symbols, float)
        if np.any(variances < 0):
            raise self._fault(method, "returned a negative variance. Return powers")
        return SoftSymbols(values, variances)

    def cautions(self, receiver: ReceiverSettings) -> list[str]:
        with self._calling():
            found = [str(caution) for caution in self._own.cautions(receiver)]
        chips, who = self.typical_chips, f"The scheme {self.frame.scheme}"
        table = f"plugins.{short_name(self.frame.scheme)}"
        for key in sorted(self._options.unread):
            found.append(f"{who} never read {table}.{key}. Check its spelling.")
        if abs(_power_db(chips)) > _POWER_NOTED_DB:
            found.append(f"{who} {_wrong_power(chips)}, or waveform.bias_db does not hold for it.")
        if not self.is_unipolar and abs(chips.mean()) > _MEAN_NOTED * chips.std():
            found.append(
                f"{who} gives samples with a mean of {chips.mean():.2f}, which the receiver takes "
                "away. Remove it, or set is_unipolar = True if a sample of 0 is dark."
            )
        return found

    def _built(self, name: SchemeName) -> Scheme:
        given = name.load()
        if isinstance(given, Scheme):
            return self._ready_made(given, name)
        if not callable(given) or (isinstance(given, type) and not issubclass(given, Scheme)):
            raise self._fault(given, "is no testbed.Scheme. Derive a class from that")
        if missing := sorted(getattr(given, "__abstractmethods__", ())):
            raise self._fault(given, f"must define {' and '.join(missing)}")
        with self._calling(given):
            own = given(self.frame, self._options)
        if not isinstance(own, Scheme):
            raise self._fault(given, f"must return a testbed.Scheme, not {type(own).__name__}")
        return own

    def _ready_made(self, own: Scheme, name: SchemeName) -> Scheme:
        theirs = vars(getattr(own, "frame", self.frame))
        other = [
            f"frame.{key}" for key, value in self.frame if key != "scheme" and theirs[key] != value
        ]
        if name.options and name.options != getattr(own, "options", None):
            other.append(f"[plugins.{short_name(name)}]")
        if other:
            raise self._fault(own, f"was built with another {other[0]}. Give its class instead")
        self._options.unread.clear()
        return own

    def _facts(self, name: SchemeName) -> SchemeFacts:
        own, kind = self._own, type(self._own)
        with self._calling():
            if not hasattr(own, "options"):
                raise self._fault(kind, "must call super().__init__(frame, options)")
            if missing := [key for key in ("n_symbols", "payload_chips") if not hasattr(own, key)]:
                raise self._fault(kind, f"must set {' and '.join(missing)}")
            if taken := [key for key in _OURS if getattr(kind, key) is not getattr(Scheme, key)]:
                raise self._fault(
                    kind,
                    f"may not replace {taken[0]}. To map bits itself, it sets maps_bits = True",
                )
            keys = ("n_symbols", "payload_chips", "modulation", "is_unipolar", "samples_per_chip")
            sizes = {key: _plain(getattr(own, key)) for key in keys}
            unknown = {"title": "", "fingerprint": "", "gross_bits_per_chip": 1}
            sizes = self._parsed(name=kind.__name__, **sizes, **unknown).model_dump(
                exclude={*unknown}
            )
            del sizes["signature"]
            kept = getattr(own.options, "data", own.options)  # This is not the scheme reading.
            meaning = [sizes, _plain({**kept, **name.options}), own.fingerprint]
            return self._parsed(
                **sizes,
                title=own.title,
                fingerprint=json.dumps(meaning, sort_keys=True, default=str),
                gross_bits_per_chip=own.gross_bits_per_chip,
            )

    def _parsed(self, **facts: object) -> SchemeFacts:
        try:
            return SchemeFacts.model_validate(facts)
        except ValidationError as error:
            problem = error.errors()[0]
            what = f"has {problem['loc'][0]} = {problem['input']!r:.60}"
            advice = problem["msg"].replace("Input", "It")
            if problem["loc"] == ("modulation",):
                advice = "Name it as frame.modulation does, as in qpsk, 16qam, ook or 4pam"
            raise self._fault(type(self._own), f"{what}. {advice}") from None

    def _array(
        self, method: object, found: Any, what: str, length: int, kind: type
    ) -> NDArray[Any]:
        shape = (self.frame.n_leds, length)
        try:
            array = np.asarray(found)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind not in "biufc":
            raise self._fault(method, f"must return an array of {what}, not {type(found).__name__}")
        if array.shape != shape and what == "variances" and array.shape in ((), (shape[0], 1)):
            array = np.broadcast_to(array, shape)
        if array.shape != shape:
            raise self._fault(
                method,
                f"returned {what} of shape {array.shape}. Return {shape}, a row for each LED",
            )
        if kind is float and array.dtype.kind == "c":
            raise self._fault(method, f"returned complex {what}. Return real ones")
        if what == "soft bits":
            if array.dtype.kind in "bu" or (array.dtype.kind == "i" and {*array.flat} == {0, 1}):
                raise self._fault(method, "returned hard bits. Return log(P(0) / P(1))")
            array = np.clip(array.astype(float), -(_LARGEST**2), _LARGEST**2)
        elif np.any(np.abs(array) > _LARGEST**2):
            raise self._fault(method, f"returned {what} that are infinite or have diverged")
        if np.isnan(array).any():
            raise self._fault(method, f"returned NaN among its {what}. Return finite values")
        return np.array(array, kind)

    @contextmanager
    def _calling(self, thing: object = None) -> Iterator[None]:
        try:
            yield
        except (SchemeError, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            text = failure_text(f"The scheme {self.frame.scheme}", error, thing or self._own)
            if isinstance(error, RecursionError):
                text += " The frame's constellation and sizes come from the scheme: use self's."
            raise SchemeError(text) from error

    def _fault(self, thing: object, what: str) -> SchemeError:
        method = f": {thing.__name__}" if hasattr(thing, "__self__") else ""  # type: ignore[attr-defined]
        return SchemeError(f"The scheme {self.frame.scheme}{place_of(thing)}{method} {what}.")


def _as_symbols(soft_bits: Real) -> SoftSymbols:
    """The OOK symbols in Gaussian noise that give these very soft bits.

    Theirs have the mean ``m = 2 / variance`` and the power ``m^2 + 2 m``.

    >>> found = _as_symbols(np.array([[8**0.5, -(8**0.5)]]))
    >>> found.values.real.round(2), found.variances.round(2)
    (array([[-1.41,  1.41]]), array([[1., 1.]]))
    """
    power = np.mean(soft_bits**2, axis=1, keepdims=True)
    mean = np.maximum(np.sqrt(1 + power) - 1, 1 / _LARGEST)
    return SoftSymbols(-soft_bits / mean + 0j, np.broadcast_to(2 / mean, soft_bits.shape))


def _plain(value: Any) -> Any:
    """So that 1, 1.0 and NumPy's 1 give one fingerprint."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _power_db(chips: Real) -> float:
    return 10 * math.log10(max(float(np.mean(chips**2)), TINY))


def _wrong_power(chips: Real) -> str:
    return f"gives samples with a mean power of {np.mean(chips**2):.3g}. Scale them to 1"
