"""The errors that users see. A message names the cause and the next step."""

from typing import ClassVar


class VlcError(Exception):
    """Base of every error that vlc-testbed raises on purpose."""

    exit_status: ClassVar[int] = 1


class InputError(VlcError, ValueError):
    """A setting, an option or a file cannot be used as given."""

    exit_status = 2


class BackendError(VlcError):
    """A device or an outside program is missing, failed or stopped answering."""


class LinkError(VlcError):
    """No frame arrived, or the link missed a limit that the user set."""


class SaturationError(BackendError):
    """A photodiode gets more light than it can follow. The instruments are sound."""


class InstrumentError(BackendError):
    """An instrument did not answer, or did not do as it was told."""


class NoTriggerError(InstrumentError):
    """The scope was armed, and nothing triggered it."""
