"""Runs a list of commands under those of Windows' rules that can be had elsewhere."""

import json
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

POSIX_ONLY = {
    os: ("fork", "killpg", "getuid", "geteuid", "setsid", "getpgid", "O_DIRECTORY"),
    signal: ("SIGKILL", "SIGHUP", "SIGQUIT", "SIGALRM", "pthread_sigmask"),
}
OURS = ("testbed", "sim_backend", "calibration", "drivers")


def open_files():
    for handle in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            yield str(handle.readlink())
    for line in Path("/proc/self/maps").read_text(encoding="utf-8").splitlines():
        yield line.split(maxsplit=5)[-1]


def still_open(path):
    inside = f"{Path(path).absolute()}/"
    return [name for name in open_files() if f"{name}/".startswith(inside)]


def refuse(event, arguments):
    if event in ("os.rename", "os.remove", "shutil.rmtree"):
        for path in arguments[: 2 if event == "os.rename" else 1]:
            if held := still_open(os.fsdecode(path)):
                raise PermissionError(13, f"still open: {held}")
    elif event == "import" and arguments[0] in ("fcntl", "termios", "pty", "tty", "resource"):
        frame = sys._getframe(1)
        assert frame.f_globals["__name__"].split(".")[0] not in OURS, arguments[0]


def main():
    sys.addaudithook(refuse)
    import multiprocessing.resource_tracker  # noqa: F401  (These choose by sys.platform.)
    import subprocess  # noqa: F401

    for module, names in POSIX_ONLY.items():
        for name in names:
            delattr(module, name)
    from testbed.cli.app import main as command

    for words in json.loads(sys.argv[1]):
        sys.argv = ["vlc-testbed", *words]
        try:
            command()
        except SystemExit as end:
            if end.code:
                raise
        assert not still_open("."), (words, still_open("."))


if __name__ == "__main__":
    main()
