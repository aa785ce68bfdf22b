"""Switching a bench off, whoever holds it."""

from drivers.base.errors import BackendError, StillOnError
from drivers.safety.hold import Takeover, one_hold
from drivers.safety.outputs import STILL_ON
from testbed.bench.assemble import real_backend
from testbed.bench.load import BenchSource, load_wiring


def off(bench: BenchSource) -> bool:
    """Stop any command that holds a bench's outputs, switch them off, and read them back.

    Only the sections that name the instruments are read, so a mistake elsewhere does not stop it.

    Returns:
        False if an LED may still be on, because its bias is set by hand or an address is missing.

    Raises:
        BackendError: If an output did not read back as off, or its holder could not be stopped.
    """
    backend = real_backend(load_wiring(bench))
    if backend is None:
        return True
    takeover, failures = Takeover(), []
    try:
        with one_hold(takeover), backend:
            is_dark = not backend.state_when_off()[0]
    except BackendError as error:
        if not takeover.doubts:
            raise
        failures.append(str(error))
    if takeover.doubts:
        opening = f"{STILL_ON}, or come on again."
        raise StillOnError("\n".join([opening, *dict.fromkeys(takeover.doubts), *failures]))
    return is_dark
