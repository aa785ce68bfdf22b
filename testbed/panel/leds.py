"""What is known of the LEDs. They count as off only once their sources have said so."""

import time
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module

from drivers.base.errors import VlcError
from drivers.base.plugins import load_plugin, plugin_names
from drivers.safety.outputs import STILL_ON
from testbed.bench.assemble import real_backend
from testbed.bench.load import load_wiring
from testbed.jobs.off import off
from testbed.panel.draft import Draft


@dataclass(frozen=True)
class LedState:
    """``state`` is simulated, unknown, on, switching, off, or doubt: one may be left on."""

    state: str
    title: str
    detail: str


UNKNOWN = LedState("unknown", "LEDs: not known", "Nothing has been read back from this bench.")
SIMULATED = LedState("simulated", "LEDs: simulated", "This bench lights no real LED.")
SWITCHING = LedState("switching", "LEDs: switching off", "They count as on until that is done.")
NOT_READ_BACK = LedState("unknown", "LEDs: no signal", "Not read back: bias current may flow.")


def is_simulated(draft: Draft) -> bool:
    return draft.backend is not None and not draft.backend.has_hardware


def at_rest(draft: Draft) -> LedState:
    """Before anything has run on a bench."""
    return SIMULATED if is_simulated(draft) else UNKNOWN


def in_use(title: str, has_hardware: bool) -> LedState:
    if has_hardware:
        return LedState("on", "LEDs: ON", f"{title} drives them.")
    return LedState("on", "LEDs: on, simulated", f"{title} drives no real LED.")


def read_back() -> LedState:
    return LedState("off", "LEDs: off", f"Read back at {time.strftime('%H:%M:%S')}.")


def in_doubt(reason: str) -> LedState:
    return LedState("doubt", "LEDs: MAY BE ON", reason or f"{STILL_ON}. Press Off.")


def devices_of(draft: Draft) -> object:
    """Equal for benches whose LEDs have the same sources."""
    return load_wiring(draft.bench).model_dump(warnings=False), is_simulated(draft)


def load_drivers() -> None:
    """Ahead of need, so that ``switch_off`` does not wait for imports while an LED is lit."""
    for name in plugin_names("instrument"):
        with suppress(VlcError):
            load_plugin("instrument", name)
    import_module("pyvisa_py")


def switch_off(draft: Draft) -> LedState:
    """As ``vlc-testbed off``. It blocks, for long if an instrument does not answer."""
    try:
        is_dark = off(draft.bench)
        backend = real_backend(load_wiring(draft.bench))
    except VlcError as error:
        return in_doubt(str(error))
    except Exception as error:  # noqa: BLE001  (a plug-in's)
        return in_doubt(f"{STILL_ON}: {type(error).__name__}: {error}")
    warning, note = backend.state_when_off() if backend else ("", "")
    if not is_dark:
        return in_doubt(warning)
    # A sound card or an outside program may play, whatever instruments the bench also names.
    plays_elsewhere = draft.backend and not draft.backend.state_when_off()[1]
    if note and (is_simulated(draft) or not plays_elsewhere):
        return read_back()
    return SIMULATED if is_simulated(draft) else NOT_READ_BACK
