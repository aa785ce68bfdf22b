"""What every virtual instrument is, whatever its dialect, and what a test can make go wrong."""

import re
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto

_BINARY = re.compile(rb"#[1-9]|(?<=WAVEDATA,)|[^\t -~]", re.IGNORECASE)


class InjectedFault(Enum):
    """A way in which a test may have an instrument misbehave."""

    NO_REPLY = auto()
    """The command is lost: neither carried out nor answered."""
    LATE_REPLY = auto()
    """The reply comes late. A socket loses it on closing, and VXI-11 keeps it for the next link."""
    DROP = auto()
    """The connection closes before the command is carried out. A serial line just loses it."""
    SHORT_BLOCK = auto()
    """A binary reply stops halfway."""
    QUEUED_ERROR = auto()
    """The command is refused, with an error queued where the dialect has a queue."""
    CLAMP = auto()
    """A numeric setting silently takes half its value."""
    NO_TRIGGER = auto()
    """The acquisition that this or the next arm starts never completes, even if forced."""
    STALE = auto()
    """The next acquisition keeps the old record."""
    CURRENT_LIMIT = auto()
    """From now on the supply that is addressed regulates in the other mode, at half the current."""
    SATURATE = auto()
    """From now on ambient light pins the detectors."""


_WAIT_FOR_AN_ACQUISITION = {InjectedFault.NO_TRIGGER, InjectedFault.STALE}


class Faults:
    """The faults that wait for their chance, and those that took effect."""

    def __init__(self) -> None:
        self.applied: list[InjectedFault] = []
        self._waiting: set[InjectedFault] = set()

    def offer(self, fault: InjectedFault | None) -> None:
        if fault is not None:
            self._waiting.add(fault)

    def take(self, fault: InjectedFault) -> bool:
        """Whether this fault is due. If so, the caller must make it happen."""
        if fault not in self._waiting:
            return False
        self._waiting.remove(fault)
        self.applied.append(fault)
        return True

    def clamped(self, value: float) -> float:
        return value / 2 if value and self.take(InjectedFault.CLAMP) else value

    def end_command(self) -> None:
        self._waiting &= _WAIT_FOR_AN_ACQUISITION


@dataclass
class Rack:
    """What the instruments of one bench share. They carry out one command at a time."""

    lock: threading.RLock = field(default_factory=threading.RLock)
    faults: Faults = field(default_factory=Faults)
    after_command: Callable[[], None] = lambda: None


class Instrument(ABC):
    """A virtual instrument: commands in, replies out."""

    def __init__(self, model: str, rack: Rack) -> None:
        self.model = model
        self.faults = rack.faults
        self._rack = rack

    def execute(self, command: bytes) -> bytes | None:
        """Carry out one message, which has no terminator, and return the bytes of any reply."""
        with self._rack.lock:
            if self.faults.take(InjectedFault.QUEUED_ERROR):
                self.refuse()
                return None
            reply = self.carry_out(command)
            self._rack.after_command()
            return reply

    @abstractmethod
    def carry_out(self, command: bytes) -> bytes | None: ...

    @abstractmethod
    def refuse(self) -> None:
        """Leave whatever trace a refused command leaves."""


def text_of(command: bytes) -> str:
    """A command without its binary data.

    >>> text_of(b"DATA:DATA EMEM,#12ab")
    'DATA:DATA EMEM,'
    """
    binary = _BINARY.search(command)
    return command[: binary.start() if binary else None].decode().strip()
