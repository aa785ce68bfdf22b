"""The errors that users see. A message names the cause and the next step."""

from typing import ClassVar


class VlcError(Exception):
    """Base of every error that vlc-testbed raises on purpose."""

    exit_status: ClassVar[int] = 1
    _leaves_led_on = False


class InputError(VlcError, ValueError):
    """A setting, an option or a file cannot be used as given."""

    exit_status = 2


class BackendError(VlcError):
    """A device or an outside program is missing, failed or stopped answering."""


class LinkError(VlcError):
    """No frame arrived, or the link missed a limit that the user set."""


class StillOnError(BackendError):
    """An output is not known to be off, so nothing more may be played."""

    _leaves_led_on = True


class SaturationError(BackendError):
    """A photodiode gets more light than it can follow. The instruments are sound."""


class InstrumentError(BackendError):
    """An instrument did not answer, or did not do as it was told."""


class NoTriggerError(InstrumentError):
    """The scope was armed, and nothing triggered it."""


def led_may_be_on(error: BaseException | None) -> bool:
    """Whether it is a ``StillOnError``, or another error that ``note_led_may_be_on`` marked."""
    return isinstance(error, VlcError) and error._leaves_led_on


def note_led_may_be_on(error: VlcError) -> None:
    """It keeps its class, and so its exit status. The mark is pickled with it."""
    error._leaves_led_on = True
