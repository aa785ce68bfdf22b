"""From an address to a connected driver."""

import logging
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from pydantic import Field

from drivers.base.errors import InputError
from drivers.base.plugins import load_plugin, plugin_names
from drivers.base.settings import Settings
from drivers.instruments.connection import Connection
from drivers.instruments.contracts import Instrument, Supply
from drivers.serial.connection import SerialConnection, port_of
from drivers.serial.korad import KoradSupply
from drivers.visa.connection import VisaConnection, VisaLibrary
from drivers.visa.vicp import VicpConnection, is_vicp

_log = logging.getLogger(__name__)

Kind = TypeVar("Kind", bound=Instrument)


class InstrumentSettings(Settings):
    """One instrument, at an address such as "TCPIP::192.0.2.10::INSTR". None is searched for."""

    address: str | None = Field(None, min_length=1)
    """As VISA writes it: "TCPIP::192.0.2.10::INSTR". A serial supply takes a port: "COM3"."""
    driver: str | None = None
    """Unset: chosen from the reply to *IDN?. Or a driver's name, or module:name."""


def connect(
    kind: type[Kind],
    settings: InstrumentSettings,
    *,
    timeout_s: float,
    library: VisaLibrary,
    folders: Sequence[Path] = (),
) -> Kind:
    """Open the address and ask who is there. It changes nothing on the instrument."""
    address, role = settings.address or "", kind.__name__.lower()
    named = settings.driver and load_plugin("instrument", settings.driver, folders)
    if named and not (isinstance(named, type) and issubclass(named, kind)):
        raise InputError(f"{settings.driver!r} is no {role} driver. {_choices(kind)}")
    connection = _connection(kind, named or None, address, timeout_s, library)
    candidates = [named] if named else list(_drivers(kind).values())
    try:
        identity = _identify(connection, lambda reply: any(d.recognises(reply) for d in candidates))
        for driver in candidates:
            if (named or driver.recognises(identity)) and not _is_lookalike(driver, identity):
                return driver(connection, identity)
        verdict = (
            f"which only looks like a model of {settings.driver}, and would not obey it."
            if named
            else f"which no {role} driver knows. Check that it is the {role}'s address."
        )
        raise InputError(
            f"{address} answers {identity[:80]!r}, {verdict} {_choices(kind, identity)}"
        )
    except BaseException:
        connection.close()
        raise


def reconnect(instrument: Instrument) -> None:
    """Start a fresh connection, on which no late reply waits, and see that it is the same unit."""
    connection = instrument.connection
    identity = _identify(connection, lambda reply: reply == instrument.identity)
    if identity != instrument.identity:
        connection.close()
        raise connection.error(f"now answers {identity[:80]!r}, as another instrument would")


def _connection(
    kind: type[Instrument], named: type | None, address: str, timeout_s: float, library: VisaLibrary
) -> Connection:
    """A supply on a serial port gets the Korad's framing, however the port is spelt. Only another
    driver that is named at a VISA address keeps the port's settings in the VISA library."""
    keeps_visa = "::" in address and named is not None and not issubclass(named, KoradSupply)
    if issubclass(kind, Supply) and not keeps_visa and (port := port_of(address)) is not None:
        return SerialConnection(port, timeout_s)
    if is_vicp(address):
        return VicpConnection(address, timeout_s)
    return VisaConnection(address, timeout_s, library)


def _identify(connection: Connection, is_expected: Callable[[str], bool]) -> str:
    """Open it and ask ``*IDN?``, past any old replies that no device clear has removed.

    An odd reply that comes twice is the identity. That spares a sound instrument a read with
    nothing to read, which it takes for an error.
    """
    connection.open()
    identity = connection.identify()
    if is_expected(identity) or connection.identify() == identity:
        return identity
    connection.read_surplus()
    return connection.identify()


def _drivers(kind: type[Kind]) -> dict[str, type[Kind]]:
    """One that is broken is left out, or it would keep ``off`` from every other instrument."""
    loaded = {}
    for name in plugin_names("instrument"):
        try:
            loaded[name] = load_plugin("instrument", name)
        except InputError as error:
            _log.warning("%s", error)
    return {name: driver for name, driver in loaded.items() if issubclass(driver, kind)}


def _is_lookalike(driver: type[Instrument], identity: str) -> bool:
    pattern = getattr(driver, "lookalike_pattern", None)
    return bool(pattern and re.search(pattern, identity, re.IGNORECASE))


def _choices(kind: type[Instrument], identity: str = "") -> str:
    names = [name for name, driver in _drivers(kind).items() if not _is_lookalike(driver, identity)]
    return (
        f"To try a related model's driver, set `driver` to one of {', '.join(names)}. "
        'To write one, see "Adding a driver" in docs/instruments.md.'
    )
