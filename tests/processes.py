"""Waiting for another process, and a port on which it may listen."""

import os
import socket
import time
from contextlib import ExitStack

import pytest

PATIENCE_S = 60  # Only a failure waits so long.

posix = pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals or a pseudo-terminal")


def until(condition, what="that"):
    end_s = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < end_s, f"Waited in vain for {what}."
        time.sleep(0.01)
    return found


def free_addresses(count):
    with ExitStack() as stack:
        bound = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"tcp://127.0.0.1:{server.getsockname()[1]}" for server in bound]
