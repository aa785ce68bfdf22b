"""A panel in a process of its own, a client that speaks as its page does, and an LED to watch."""

import asyncio
import json
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from itertools import count
from urllib.parse import urlsplit

import psutil
from tornado.websocket import WebSocketClosedError, websocket_connect

import testbed
from testbed.bench.assemble import virtual_backend
from testbed.bench.render import write_bench
from tests.processes import until
from tests.virtual_benches import one_led

QUICK_BENCH = """\
frames = 1
[frame]
n_leds = 1
n_photodiodes = 1
n_delay = 32
n_doppler = 16
n_pilots = 2
"""


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Server:
    def __init__(self, folder, process):
        self.folder, self.process = folder, process
        self.url = process.stdout.readline().strip()
        assert self.url, "The panel printed no URL."
        self.port, self.token = urlsplit(self.url).port, urlsplit(self.url).path.strip("/")

    def job_process(self):
        (child,) = until(psutil.Process(self.process.pid).children)
        return child


@contextmanager
def panel_in(folder, *words):
    command = [sys.executable, "-P", "-m", "testbed", "panel", "--no-browser", *words]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield Server(folder, process)
        finally:
            process.terminate()


class Client:
    """``state`` holds the topics, and ``heard`` every value that each has had."""

    def __init__(self, url):
        self.state, self.heard, self._replies, self._ids = {}, {}, {}, count()
        self._loop, self._socket, self.is_closed = None, None, False
        address = url.replace("http", "ws", 1) + "socket"
        threading.Thread(target=asyncio.run, args=(self._listen(address),), daemon=True).start()
        until(lambda: "bench" in self.state, "the first state")

    async def _listen(self, address):
        self._loop, self._socket = asyncio.get_running_loop(), await websocket_connect(address)
        while (text := await self._socket.read_message()) is not None:
            message = json.loads(text)
            for topic, value in message.get("changes", {}).items():
                self.heard.setdefault(topic, []).append(value)
            self.state |= message.get("changes", {})
            if "picture" in message.get("changes", {}):
                self._write('{"request": "drawn"}')
            if "reply" in message:
                self._replies[message["id"]] = message["reply"]
        self.is_closed = True

    def _write(self, text):
        with suppress(WebSocketClosedError):
            self._socket.write_message(text)

    def send(self, request, **arguments):
        number = next(self._ids)
        text = json.dumps({"id": number, "request": request, "arguments": arguments})
        self._loop.call_soon_threadsafe(self._write, text)
        return number

    def reply(self, number):
        until(lambda: number in self._replies, "a reply")
        return self._replies.pop(number)

    def ask(self, request, **arguments):
        return self.reply(self.send(request, **arguments))

    def do(self, request, **arguments):
        reply = self.ask(request, **arguments)
        assert "error" not in reply, reply["error"]
        return reply

    def go_live(self):
        self.do("start", action="live", options={})
        until(lambda: self.state["picture"] or not self.state["running"], "a picture")
        assert self.state["running"], self.state["record:live"]["text"]

    def outcome(self, action):
        until(lambda: not self.state["running"], f"the end of {action}")
        return self.state[f"record:{action}"]

    def close(self):
        if not self.is_closed:
            self._loop.call_soon_threadsafe(self._socket.close)
            until(lambda: self.is_closed)


@contextmanager
def lab_bench(path, **change):
    """Virtual instruments in this process, and a bench file that takes them for real ones."""
    bench = one_led("tee, cc", **change)
    backend = virtual_backend(bench)
    with backend.served():
        lab = backend.settings.model_dump(exclude_unset=True)
        real = testbed.load_bench(bench, {"backend": "lab", "lab": lab})
        write_bench(real, path, opening="Virtual instruments", chosen=())
        yield backend.instruments
