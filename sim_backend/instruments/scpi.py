"""An instrument that speaks SCPI: the grammar, its table of commands and its error queue."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias, TypeVar

from sim_backend.instruments.instrument import Faults, InjectedFault, Instrument, Rack

_END = re.compile(rb"\n")
_BLOCK_OR_END = re.compile(rb"#[1-9]|\n")
_BLOCK_OR_NEXT = re.compile(rb"#[1-9]|;")
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)\s*(?:V|VPP|A|S|HZ|OHMS?)?", re.I)
_MESSAGES = {
    -104: "Data type error",
    -109: "Missing parameter",
    -113: "Undefined header",
    -114: "Header suffix out of range",
    -161: "Invalid block data",
    -200: "Execution error",
    -221: "Settings conflict",
    -222: "Data out of range",
    -223: "Too much data",
    -224: "Illegal parameter value",
    -230: "Data corrupt or stale",
    785: "Specified arb waveform does not exist",
    786: "Specified arb waveform already exists",
    803: "Not permitted with OUTPUT off",
    824: "Cannot exceed compliance range",
}

T = TypeVar("T")
Bounds: TypeAlias = tuple[float, float]

_QUEUE_LENGTH = 20
_COMMAND_ERROR, _EXECUTION_ERROR = 32, 16  # Bits of the event status register.


class ScpiError(Exception):
    """A command that the instrument refuses."""

    def __init__(self, code: int) -> None:
        super().__init__(_MESSAGES[code])
        self.code = code


def short_form(word: str) -> str:
    """The capitals that a manual's spelling starts with.

    >>> short_form("VOLTage")
    'VOLT'
    """
    return re.split("[a-z]", word)[0]


@cache
def compile_spelling(spelling: str, any_length: bool) -> re.Pattern[str]:
    """From a manual's spelling, where brackets are optional and ``#`` is a channel.

    Args:
        any_length: Whether forms between the short and the long one count too.

    >>> compile_spelling("[SOURce#:]VOLTage", False).fullmatch("sour2:voltage").groups()
    ('2',)
    """

    def translate(token: re.Match[str]) -> str:
        text = token[0]
        if not text.islower():
            return {"[": "(?:", "]": ")?", "#": r"(\d*)", "*": r"\*"}[text]
        lengths = range(1 if any_length else len(text), len(text) + 1)
        return f"(?:{'|'.join(text[:length] for length in lengths)})?"

    return re.compile(re.sub(r"[a-z]+|[][#*]", translate, spelling), re.IGNORECASE)


def _block_span(data: bytes | bytearray, start: int) -> tuple[int, int]:
    """Where the bytes of the block at ``start`` begin and end. They may not have arrived yet."""
    first = start + 2 + data[start + 1] - ord("0")
    count = data[start + 2 : first]
    return first, first + (int(count) if count.isdigit() else 0)


def split_message(message: bytes) -> Iterator[tuple[str, bytes | None]]:
    """The commands between the semicolons, each as its text and its block."""
    position = 0
    while position < len(message):
        found = _BLOCK_OR_NEXT.search(message, position)
        text = message[position : found.start() if found else None].decode("latin-1").strip()
        block, position = None, found.end() if found else len(message)
        if found and found[0] != b";":
            first, position = _block_span(message, found.start())
            block = message[first:position]
        if text:
            yield text, block


def as_block(data: bytes, *, n_digits: int = 0, count: int | None = None) -> bytes:
    """An IEEE 488.2 block, whose header may claim another ``count``.

    >>> as_block(b"abc", n_digits=4)
    b'#40003abc'
    """
    digits = str(len(data) if count is None else count).zfill(n_digits)
    return f"#{len(digits)}{digits}".encode() + data


@dataclass(frozen=True)
class Call:
    """One command's channel and parameters."""

    n: int
    words: list[str]
    block: bytes | None
    faults: Faults
    any_length: bool

    def word(self, index: int = 0) -> str:
        if index >= len(self.words) or not self.words[index]:
            raise ScpiError(-109)
        return self.words[index].strip("\"'")

    def says(self, spelling: str, index: int = 0) -> bool:
        return bool(compile_spelling(spelling, self.any_length).fullmatch(self.word(index)))

    def choice(self, spellings: str, index: int = 0) -> str:
        """Which of the spellings, parted by ``|``, the parameter is."""
        for spelling in spellings.split("|"):
            if self.says(spelling, index):
                return spelling
        raise ScpiError(-224)

    def flag(self, index: int = 0) -> bool:
        return self.choice("ON|1|OFF|0", index) in ("ON", "1")

    def number(self, index: int = 0) -> float:
        found = _NUMBER.fullmatch(self.word(index))
        if not found or not math.isfinite(float(found[1])):
            raise ScpiError(-104)
        return self.faults.clamped(float(found[1]))

    def bounded(self, low: float, high: float, index: int = 0) -> float:
        """A number, or the bound that ``MIN`` or ``MAX`` stands for."""
        if self.says("MINimum", index):
            return low
        return high if self.says("MAXimum", index) else self.number(index)

    def data(self, item_bytes: int) -> bytes:
        if self.block is None or len(self.block) % item_bytes:
            raise ScpiError(-161)
        return self.block


Write: TypeAlias = Callable[[Call], object]
Query: TypeAlias = Callable[[Call], str | float | bytes | None]


@dataclass(frozen=True)
class _Entry:
    spelling: str
    write: Write | None
    query: Query | None


class ScpiInstrument(Instrument):
    """An instrument with a table of SCPI commands, which a family fills when it is built."""

    n_channels = 2
    any_length = False  # Whether it takes forms between the short and the long one.
    counts_blocks = True  # If not, any line feed ends a message on a socket, even inside its data.
    reports_clamping = True
    flag_words = ("0", "1")
    number_format = "+.15E"
    no_error = '+0,"No error"'

    def __init__(self, model: str, rack: Rack, identity: str) -> None:
        super().__init__(model, rack)
        self.errors: list[ScpiError] = []
        self._events = 0
        self._entries: list[_Entry] = []
        self._settings: list[dict[int, Any]] = []
        self.add("*IDN", query=lambda _: identity)
        self.add("*CLS", self._clear_status)
        self.add("*RST", lambda _: self.reset())
        self.add("*WAI", lambda _: None)
        self.add("*OPC", lambda _: None, lambda _: "1")
        self.add("*ESR", query=self._read_events)
        self.add("SYSTem:ERRor[:NEXT]", query=self._next_error)

    def add(self, spelling: str, write: Write | None = None, query: Query | None = None) -> None:
        """It hides an earlier entry. With neither handler, it takes that command away."""
        self._entries.append(_Entry(spelling, write, query))

    def setting(self, default: T) -> dict[int, T]:
        """Values by channel, which a reset takes back to ``default``. 1 stands for no channel."""
        values: dict[int, T] = defaultdict(lambda: default)
        self._settings.append(values)
        return values

    def reset(self) -> None:
        for values in self._settings:
            values.clear()

    def leave(self, *commands: str) -> None:
        """Do what the last user did, who also left an error in the queue."""
        for command in commands:
            self.carry_out(command.encode())
            if self.errors:
                raise self.errors[0]
        self.queue(ScpiError(-113))

    def add_flag(self, spelling: str, values: dict[int, bool] | None = None) -> dict[int, bool]:
        flags = self.setting(False) if values is None else values
        self.add(
            spelling,
            lambda call: flags.update({call.n: call.flag()}),
            lambda call: self.flag_words[flags[call.n]],
        )
        return flags

    def add_choice(
        self, spelling: str, options: str, values: dict[int, str] | None = None
    ) -> dict[int, str]:
        """Without ``values``, it starts at the first of the options."""
        chosen = self.setting(options.split("|")[0]) if values is None else values
        self.add(
            spelling,
            lambda call: chosen.update({call.n: call.choice(options)}),
            lambda call: self.spell(chosen[call.n]),
        )
        return chosen

    def add_number(self, spelling: str, bounds: Bounds, default: float) -> dict[int, float]:
        """It is a whole number if ``default`` is."""
        numbers, kind = self.setting(default), type(default)
        self.add(
            spelling,
            lambda call: numbers.update({call.n: kind(self.within(call, bounds))}),
            lambda call: numbers[call.n],
        )
        return numbers

    def within(self, call: Call, bounds: Bounds, index: int = 0) -> float:
        """The parameter, clamped as this family does it."""
        low, high = bounds
        wanted = call.bounded(low, high, index)
        value = min(max(wanted, low), high)
        if self.reports_clamping and abs(value - wanted) > 1e-9 * abs(wanted):
            self.queue(ScpiError(-222))
        return value

    def spell(self, word: str) -> str:
        return short_form(word)

    def label(self, spelling: str, n: int) -> str:
        """What comes before the reply to a query."""
        return ""

    def queue(self, error: ScpiError) -> None:
        self._events |= _COMMAND_ERROR if -200 < error.code < 0 else _EXECUTION_ERROR
        if len(self.errors) < _QUEUE_LENGTH:
            self.errors.append(error.with_traceback(None))

    def refuse(self) -> None:
        self.queue(ScpiError(-200))

    def message_end(self, data: bytearray) -> int | None:
        """On a socket: the index of the line feed that ends the first message, if it has come."""
        position = 0
        while found := (_BLOCK_OR_END if self.counts_blocks else _END).search(data, position):
            if found[0] == b"\n":
                return found.start()
            position = _block_span(data, found.start())[1]
        return None

    def carry_out(self, command: bytes) -> bytes | None:
        replies, branch = [], ""
        for text, block in split_message(command):
            header, *rest = text.split(maxsplit=1)
            if not header.startswith("*"):
                header = header[1:] if header.startswith(":") else branch + header
                branch = header[: header.rfind(":") + 1]
            words = [word.strip() for word in rest[0].split(",")] if rest else []
            try:
                label, reply = self._dispatch(header, words, block)
            except ScpiError as error:
                self.queue(error)
                continue
            if isinstance(reply, bytes):
                if self.faults.take(InjectedFault.SHORT_BLOCK):
                    return label.encode() + reply[: len(reply) // 2]
                replies.append(label.encode() + reply)
            elif reply is not None:
                form = self.number_format if isinstance(reply, float) else ""
                replies.append(f"{label}{reply:{form}}".encode("latin-1"))
        return b";".join(replies) + b"\n" if replies else None

    def _dispatch(
        self, header: str, words: list[str], block: bytes | None
    ) -> tuple[str, str | float | bytes | None]:
        asks, name = header.endswith("?"), header.removesuffix("?")
        for entry in reversed(self._entries):
            found = compile_spelling(entry.spelling, self.any_length).fullmatch(name)
            if not found:
                continue
            n = int(next(filter(None, found.groups()), 1))
            if not 1 <= n <= self.n_channels:
                raise ScpiError(-114)
            call = Call(n, words, block, self.faults, self.any_length)
            if asks and entry.query:
                return self.label(entry.spelling, n), entry.query(call)
            if not asks and entry.write:
                entry.write(call)
                return "", None
            break
        raise ScpiError(-113)

    def _clear_status(self, _: Call) -> None:
        self.errors.clear()
        self._events = 0

    def _read_events(self, _: Call) -> int:
        events, self._events = self._events, 0
        return events

    def _next_error(self, _: Call) -> str:
        if not self.errors:
            return self.no_error
        error = self.errors.pop(0)
        return f'{error.code:+d},"{error}"'
