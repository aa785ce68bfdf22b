"""What text-driven instruments share: the error queue, numbers, switches and blocks."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager

from drivers.base.errors import InputError
from drivers.instruments.connection import Connection

_NO_ERROR = re.compile(r"[+-]?0+\s*(,|$)")
_LONGEST_QUEUE = 70  # Above any maker's, so a queue that outlasts it never ends.
_ERRORS_SHOWN = 3
_SYNONYMS = {"ON": "1", "OFF": "0"}
_STATES = {"1": True, "ON": True, "0": False, "OFF": False}

_LONGEST_PREFIX_BYTES = 64


def drain_errors(connection: Connection, query: str) -> list[str]:
    """Empty the error queue, and return what it held, oldest first."""
    errors: list[str] = []
    for _ in range(_LONGEST_QUEUE):
        reply = connection.query(query)
        if _NO_ERROR.match(reply):
            return errors
        errors.append(reply)
    raise connection.error(
        f"keeps answering {query} with {errors[-1][:80]!r}", "Restart it, and try again."
    )


def raise_errors(connection: Connection, errors: list[str]) -> None:
    """Raise ``InstrumentError`` if there are any."""
    if errors:
        more = f" and {len(errors) - _ERRORS_SHOWN} more" if len(errors) > _ERRORS_SHOWN else ""
        raise connection.error(f"reported {'; '.join(errors[:_ERRORS_SHOWN]):.300}{more}")


def raise_queued_errors(connection: Connection, query: str) -> None:
    raise_errors(connection, drain_errors(connection, query))


def query_state(connection: Connection, query: str) -> bool:
    """Ask for a switch's state. Any other reply is an error, and never taken for off."""
    reply = connection.query(query)
    state = _STATES.get(reply.upper().removeprefix("+"))
    if state is None:
        raise connection.error(f"answered {query} with {reply[:60]!r}, not with on or off")
    return state


def reply_means(reply: str, value: str | float) -> bool:
    """Whether a reply is this value, in its long or its short form.

    >>> reply_means("FMDepth", "FMD"), reply_means("+1.0E+00", "ON"), reply_means("EX5", "EX")
    (True, True, False)
    """
    found, wanted = (_SYNONYMS.get(text.upper(), text.upper()) for text in (reply, str(value)))
    try:
        # A count must be exact; a scale may have passed through a float32.
        tolerance = 0 if isinstance(value, int) else 1e-6
        return math.isclose(float(found), float(wanted), rel_tol=tolerance)
    except ValueError:
        short, long = sorted((found, wanted), key=len)
        return short == long or (len(short) > 2 and long.isalpha() and long.startswith(short))


def confirm_reply(connection: Connection, setting: str, reply: str, value: str | float) -> None:
    """Raise unless a setting reads back as this value."""
    if not reply_means(reply, value):
        raise connection.error(
            f"set {setting} to {reply[:60]!r}, not to {value}",
            "Check its limits and its front panel.",
        )


def on_off(on: bool) -> str:
    return "ON" if on else "OFF"


def number(value: float, digits: int = 9) -> str:
    """A number without the tail of binary rounding, which some firmware misreads.

    >>> number(0.00019999999999999998), number(61.44e6), number(-0.0)
    ('0.0002', '61440000', '0')
    """
    return f"{value + 0.0:.{digits}g}"


def block(payload: bytes) -> bytes:
    """An IEEE 488.2 definite-length block.

    >>> block(b"0123456789")
    b'#2100123456789'
    """
    count = str(len(payload))
    return f"#{len(count)}{count}".encode("ascii") + payload


def setpoint(value: float, *, step: float, maximum: float, unit: str) -> float:
    """Round a supply's setting down to its resolution, so that it never passes a limit.

    >>> setpoint(0.29, step=0.01, maximum=31, unit="V")
    0.29
    >>> setpoint(0.0209, step=0.001, maximum=5, unit="A")
    0.02
    """
    if not 0 <= value <= maximum:
        raise InputError(
            f"The supply gives 0 to {maximum:g} {unit}, not {value:g} {unit}. Change the bias."
        )
    return round(math.floor(value / step + 1e-9) * step, 9)  # 0.29 / 0.01 is just under 29.


def confirm_output(connection: Connection, channel: int, *, wanted: bool, found: bool) -> None:
    """Raise unless an output that was just switched reads back that way."""
    if found and not wanted:
        raise connection.error(f"left output {channel} on", "Switch it off by hand.")
    if wanted and not found:
        raise connection.error(
            f"left output {channel} off", "Look for a tripped protection on its front panel."
        )


@contextmanager
def block_reply(connection: Connection, query: str, n_due: int | None = None) -> Iterator[int]:
    """Send the query, and yield the length in its reply's header. The caller reads the rest.

    A header of ``#0`` names no length, and stands for ``n_due`` if that is given.
    If that fails, part of the reply is still on its way, so the connection must be reopened.
    """
    try:
        connection.write(query)
        yield _read_header(connection, query, n_due)
    except BaseException:
        connection.is_sound = False
        raise


def read_payload(connection: Connection, room: memoryview, n_bytes: int, n_line_feeds: int) -> None:
    """Read ``n_bytes`` into the start of ``room``, and then the line feeds that end the block."""
    if n_bytes > len(room):
        raise connection.error(f"announced a block of {n_bytes} bytes, but {len(room)} were due")
    if n_bytes:
        connection.read_into(room[:n_bytes])
    if connection.read_bytes(n_line_feeds) != b"\n" * n_line_feeds:
        raise connection.error("sent a block that does not end where its header says")


def query_block_into(
    connection: Connection, query: str, room: memoryview, *, may_stream: bool = False
) -> int:
    """Read a block and its line feed, and return its length. A header never decides what is
    allocated: one that claims more than ``room`` is an error. One that streams fills it."""
    with block_reply(connection, query, len(room) if may_stream else None) as n_bytes:
        read_payload(connection, room, n_bytes, n_line_feeds=1)
    return n_bytes


def _read_header(connection: Connection, query: str, n_due: int | None) -> int:
    seen = b""
    while not seen.endswith(b"#"):  # Siglent puts text first, and may owe a line feed.
        seen += connection.read_bytes(1)
        if len(seen) > _LONGEST_PREFIX_BYTES or (seen.endswith(b"\n") and seen.strip()):
            raise connection.error(f"answered {query} with {seen!r}, which is not a block")
    width = connection.read_bytes(1)
    if width == b"0" and n_due is not None:
        return n_due
    digits = connection.read_bytes(int(width)) if width in b"123456789" else b""
    if not digits.isdigit():
        raise connection.error(f"answered {query} with the bad header {b'#' + width + digits!r}")
    return int(digits)
