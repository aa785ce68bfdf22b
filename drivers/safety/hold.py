"""One command holds a device at a time, and ``off`` takes it from that command.

A device is known by the keys of ``device_keys``. A key has up to three files in a folder that all
users share. The lock alone decides who holds it. A note says who that is, and a stop file asks the
holder to end.
"""

import hashlib
import json
import logging
import os
import sqlite3
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Self

from drivers.base.errors import BackendError
from drivers.files.atomic import LockHeldError, file_lock
from drivers.interrupts import Terminated, endings_raised, interrupts_held, terminate_main_thread

if TYPE_CHECKING:
    import psutil

_log = logging.getLogger(__name__)

FOLDER_VARIABLE = "VLC_TESTBED_LOCKS"
GRACE_S = 10.0  # For the holder to ramp down, which takes seconds on a serial supply.
_DYING_S = 3.0  # For the system to drop a killed holder's locks.
_POLL_S = 0.05
_COMMAND_LENGTH = 200
_UNSIGNED = "another command"

_shared: ContextVar["Hold | None"] = ContextVar("shared_hold", default=None)
_held_here: dict["_Slot", "Hold"] = {}
_creating = threading.Lock()


class DeviceHeldError(BackendError):
    """Another command holds a device, or that cannot be ruled out. Nothing was changed."""


def lock_folder() -> Path:
    """The same for every user, which a temporary folder is not on Windows and macOS."""
    if named := os.environ.get(FOLDER_VARIABLE):
        return Path(named).absolute()
    shared = os.environ.get("PUBLIC", r"C:\Users\Public") if sys.platform == "win32" else "/tmp"
    return Path(shared, "vlc-testbed-locks")


class _Slot(str):
    """A device's key, with its files."""

    def file(self, suffix: str) -> Path:
        name = hashlib.sha256(self.encode(errors="replace")).hexdigest()[:32]
        return lock_folder() / f"{name}.{suffix}"

    @contextmanager
    def locked(self) -> Iterator[None]:
        lock = self.file("lock")
        with suppress(FileExistsError):
            lock.parent.mkdir(parents=True)
            lock.parent.chmod(0o777)  # Not sticky: a killed holder's note is the next user's.
        with _creating, suppress(FileExistsError):
            lock.touch(exist_ok=False)
            lock.chmod(0o666)
        with file_lock(lock):
            os.utime(lock)  # Against cleaners of old files. It also fails if we may not write.
            self.file("stop").unlink(missing_ok=True)
            self.file("note").unlink(missing_ok=True)
            self.sign("note")
            try:
                yield
            finally:
                with suppress(OSError):
                    self.file("note").unlink()

    def sign(self, suffix: str) -> None:
        """Write who we are, unless the file is there."""
        import psutil

        program = Path(sys.argv[0]).name.replace("__main__.py", "python -m testbed")
        signature = {
            "command": " ".join([program, *sys.argv[1:]])[:_COMMAND_LENGTH],
            "pid": os.getpid(),
            "user": psutil.Process().username(),
            "since": time.strftime("%Y-%m-%d %H:%M:%S"),
        }
        path = self.file(suffix)
        with suppress(FileExistsError), path.open("x", encoding="utf-8") as file:
            json.dump(signature, file)
            path.chmod(0o666)

    def signer(self, suffix: str = "note") -> str:
        try:
            signature = json.loads(self.file(suffix).read_bytes())
            text = "`{command}` (pid {pid}, user {user}, since {since})".format_map(signature)
        except (OSError, ValueError, LookupError, TypeError):
            return _UNSIGNED
        return "".join(filter(str.isprintable, text))

    def holder(self) -> "psutil.Process | None":
        """The note's process, if it is another one, is ours to see, and has the lock open."""
        import psutil

        with suppress(OSError, ValueError, LookupError, TypeError, psutil.Error):
            process = psutil.Process(int(json.loads(self.file("note").read_bytes())["pid"]))
            lock = self.file("lock").resolve()
            if process.pid != os.getpid() and any(
                Path(each.path) == lock for each in process.open_files()
            ):
                return process
        return None


class Hold:
    """The devices that one command has taken. They are released when its block ends.

    A thread watches for ``off``, which ends the block with ``Terminated``.
    """

    def __init__(self) -> None:
        self._thread = threading.current_thread()
        self._slots: list[_Slot] = []
        self._guards, self._locks = ExitStack(), ExitStack()
        self._watcher: threading.Thread | None = None
        self._is_over = threading.Event()

    def __enter__(self) -> Self:
        self._guards.enter_context(endings_raised())
        return self

    def __exit__(self, *_: object) -> None:
        with self._guards, interrupts_held(), self._locks:
            self._is_over.set()
            if self._watcher:
                self._watcher.join()

    def take(self, devices: Mapping[str, str]) -> None:
        """Hold these too. They are given by key, each with its name for a message.

        Raises:
            DeviceHeldError: It says who holds one.
        """
        for slot in sorted(map(_Slot, devices)):  # In one order, so that one of two rivals wins.
            if not self._try(slot):
                raise DeviceHeldError(
                    f"The {devices[slot]} is in use by {slot.signer()}. Nothing was changed. Wait "
                    "until that ends, or stop it with `vlc-testbed off BENCH`."
                )
        if self._slots and self._watcher is None:
            self._watcher = threading.Thread(target=self._watch, name="hold", daemon=True)
            self._watcher.start()

    def check(self) -> None:
        """Raise ``Terminated`` if ``off`` has asked. No signal reaches a thread but the main."""
        if reason := self._reason_to_stop():
            raise Terminated(reason)

    def _try(self, slot: _Slot) -> bool:
        if slot in self._slots:
            return True
        try:
            self._locks.enter_context(slot.locked())
        except LockHeldError:
            return False
        except (OSError, sqlite3.Error) as error:
            raise DeviceHeldError(
                f"The folder {lock_folder()}, which keeps two commands off one bench, cannot be "
                f"used ({error}). Let every user write to it, or name another in "
                f"{FOLDER_VARIABLE} for all of them."
            ) from error
        self._slots.append(slot)
        _held_here[slot] = self
        self._locks.callback(_held_here.pop, slot)
        return True

    def _reason_to_stop(self) -> str:
        asked = (slot for slot in self._slots if slot.file("stop").exists())
        return next((f"Stopped by {slot.signer('stop')}." for slot in asked), "")

    def _watch(self) -> None:
        while not self._is_over.wait(_POLL_S):
            if self._reason_to_stop():
                time.sleep(_POLL_S)  # Until the file is written whole.
                reason = self._reason_to_stop()
                if self._thread is threading.main_thread():
                    terminate_main_thread(reason)
                if not self._is_over.wait(GRACE_S / 2):  # A killed process can say nothing.
                    _log.warning("%s This command is slow to end, and may be killed.", reason)
                return


class Takeover(Hold):
    """The hold of ``off``. It stops whoever has a device, is never refused, and yields to none.

    Attributes:
        doubts: For each holder that may switch an output on again, why.
    """

    def __init__(self) -> None:
        super().__init__()
        self.doubts: list[str] = []

    def take(self, devices: Mapping[str, str]) -> None:
        # What this very thread holds cannot end while it waits here, nor switch anything on.
        ours = [slot for slot, hold in list(_held_here.items()) if hold._thread is self._thread]
        slots = [slot for slot in sorted(map(_Slot, devices)) if slot not in ours]
        try:
            self._evict(slots)
        except (DeviceHeldError, OSError) as error:
            self.doubts.append(f"No running command could be stopped. {error}")

    def _evict(self, slots: list[_Slot]) -> None:
        import psutil

        told: set[str] = set()
        kill_s = time.monotonic() + GRACE_S
        while slots := [slot for slot in slots if not self._try(slot)]:
            if time.monotonic() > kill_s + _DYING_S:
                self.doubts += {
                    f"{slot.signer()} could not be stopped. End it by hand." for slot in slots
                }
                return
            for slot in slots:
                slot.sign("stop")
                signer, holder = slot.signer(), slot.holder()
                # A holder that is just ending has taken its note away already.
                if signer not in told and not (told and signer == _UNSIGNED):
                    told.add(signer)
                    _log.info("Stopping %s.", signer)
                with suppress(psutil.Error):
                    if holder and time.monotonic() > kill_s:
                        holder.kill()
                        _log.warning(
                            "%s did not end within %g s, and was killed. If its bench has outputs "
                            "that this one lacks, run `off` on that too.",
                            signer,
                            GRACE_S,
                        )
                        holder.wait(_POLL_S)
                    elif holder and holder.status() == psutil.STATUS_STOPPED:
                        holder.resume()  # Suspended, as by Ctrl-Z. Awake, it ends by itself.


@contextmanager
def one_hold(hold: Hold | None = None) -> Iterator[None]:
    """The backends opened in this block share a hold, which lasts while they close and reopen."""
    with ExitStack() as stack:
        token = _shared.set(stack.enter_context(hold) if hold else current_hold(stack))
        stack.callback(_shared.reset, token)
        yield


def current_hold(stack: ExitStack) -> Hold:
    """That of ``one_hold``, or else a new one that ends with the stack."""
    return _shared.get() or stack.enter_context(Hold())
