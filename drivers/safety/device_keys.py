"""The keys by which a device is held. Two spellings of one address share at least one."""

import ipaddress
import os
import re
import socket
from contextlib import suppress

from drivers.base.errors import InputError
from drivers.serial.connection import port_of

_LOOPBACK = "loopback"
_MME_NAME_LENGTH = 31  # Windows' oldest sound interface cuts a device's name there.


def address_keys(address: str) -> set[str]:
    """From the address alone, and the name service. The instrument is not asked.

    >>> address_keys("tcpip0::192.0.2.10::5025::SOCKET"), address_keys("GPIB::07::INSTR")
    ({'lan 192.0.2.10'}, {'gpib 0 7'})
    """
    address = address.strip()
    fields = re.split(r"::(?![^\[]*\])", address.lower())  # An IPv6 address stands in brackets.
    kind = re.fullmatch(r"(tcpip|vicp|usb|gpib)(\d*)", fields[0])
    fields = [field for field in fields[1:] if field not in ("instr", "socket", "raw")]
    if not (kind and fields):
        return {f"port {_port(address)}"}
    if kind[1] in ("tcpip", "vicp"):
        return _lan_keys(*fields[:2])
    if kind[1] == "usb":  # Maker, model and serial number, without the interface's.
        return {" ".join(["usb", *map(_decimal, fields[:2]), *fields[2:3]])}
    return {" ".join(["gpib", *map(_decimal, [kind[2] or "0", *fields])])}


def identity_keys(address: str, identity: str) -> set[str]:
    """From the reply to ``*IDN?``, which also finds one unit behind an alias, or on USB and LAN.

    A unit without a serial number has none. Nor has a virtual one, whose kind all share theirs.
    """
    fields = [field.strip() for field in identity.lower().split(",")]
    if len(fields) < 3 or not re.search("[1-9]", fields[2]):
        return set()
    if any(key.startswith(_LOOPBACK) for key in address_keys(address)):
        return set()
    return {" ".join(["unit", *fields[:3]])}


def unit_keys(address: str, identity: str) -> set[str]:
    """To tell one bench's units apart: by serial number, or else by address.

    Here a socket's port counts, since a serial device server has a unit behind each.
    """
    port = re.search(r"::0*(\d+)::socket$", address.strip().lower())
    behind = f" {port[1]}" if port else ""
    return identity_keys(address, identity) or {key + behind for key in address_keys(address)}


def sound_key(name: str, host_api: str) -> str:
    """The same through every host API, but for JACK, where each server has devices of its own."""
    server = os.environ.get("JACK_DEFAULT_SERVER", "default") if "JACK" in host_api else ""
    return f"sound {name[:_MME_NAME_LENGTH].strip().casefold()} {server}"


def _lan_keys(place: str, device: str = "inst0") -> set[str]:
    """A host is one instrument on any port, but for a GPIB gateway and this computer itself."""
    host, _, port = place.partition(",")
    host = host.strip("[]")
    behind = f" {device}" if device.startswith("gpib") else ""
    try:
        found = {str(each[4][0]) for each in socket.getaddrinfo(host, None)}
    except (OSError, UnicodeError):  # Connecting will say what is wrong with it.
        return {f"lan {host}{behind}"}
    port = _decimal(port or device.rpartition(",")[2])
    return {
        (f"{_LOOPBACK} {port}" if ipaddress.ip_address(ip).is_loopback else f"lan {ip}") + behind
        for ip in found
    }


def _port(address: str) -> str:
    """A serial port, or whatever else a VISA library takes, such as an alias."""
    with suppress(InputError):
        address = port_of(address) or address
    if address.startswith("/"):
        return os.path.realpath(address)
    return address.lower().removeprefix("\\\\.\\").removesuffix("::instr")


def _decimal(number: str) -> str:
    with suppress(ValueError):
        return str(int(number, 16 if number.startswith("0x") else 10))
    return number
