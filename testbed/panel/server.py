"""The web server. Any page in the browser can call 127.0.0.1, so every request is guarded."""

import asyncio
import json
import secrets
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from tornado import httpserver, netutil, web, websocket

from drivers.base.errors import InputError, VlcError
from drivers.interrupts import interrupts_held
from testbed.panel.board import Tab
from testbed.panel.controller import Panel
from testbed.panel.draft import Draft
from testbed.panel.runs import fresh_report

ADDRESS = "127.0.0.1"
_MOST_REQUEST_BYTES = 1 << 16
_PING_S = 3  # A tab whose computer has gone to sleep sends no goodbye.
# Not the system's table: on Windows it may call a script plain text.
_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".pdf": "application/pdf",
    ".csv": "text/csv; charset=utf-8",
}
_NO_SCRIPTS = (
    "default-src 'none'; img-src data:; style-src 'self' 'unsafe-inline'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'"
)


class _Guarded(web.RequestHandler):
    """The token is the first part of every path, so that relative links carry it."""

    def set_default_headers(self) -> None:
        self.set_header("Content-Security-Policy", _NO_SCRIPTS)
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Referrer-Policy", "same-origin")
        self.set_header("Cache-Control", "no-cache")

    def prepare(self) -> None:
        headers, host = self.request.headers, self.settings["host"]
        token = self.request.path.split("/")[1:2] or [""]
        if not (
            secrets.compare_digest(token[0].encode(), self.settings["token"].encode())
            and headers.get("Host") == host
            and headers.get("Origin", f"http://{host}") == f"http://{host}"
        ):
            raise self.refusal(403, "Open the very address that `vlc-testbed panel` printed.")

    def refusal(self, status: int, text: str) -> web.Finish:
        self.set_status(status)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        return web.Finish(text.encode(errors="backslashreplace"))

    def decode_argument(self, value: bytes, name: str | None = None) -> str:
        return value.decode(errors="surrogateescape")  # A folder's name need not be UTF-8.

    def send_file(self, name: str, content: bytes) -> None:
        self.set_header("Content-Type", _TYPES[Path(name).suffix])
        self.write(content)


class _Missing(_Guarded):
    def get(self) -> None:
        if self.request.path == f"/{self.settings['token']}":
            return self.redirect(f"{self.request.path}/")
        raise self.refusal(404, "The panel has no such page.")


class _Asset(_Guarded):
    def get(self, name: str) -> None:
        name = name or "index.html"
        asset = (
            self.settings["plotly"] if name == "plotly.js" else files(__package__) / "static" / name
        )
        if not asset.is_file():
            raise self.refusal(404, "The panel has no such file.")
        sockets = f"connect-src ws://{self.settings['host']}"
        self.set_header("Content-Security-Policy", f"{_NO_SCRIPTS}; script-src 'self'; {sockets}")
        self.send_file(name, asset.read_bytes())


class _Report(_Guarded):
    """Anyone may have written the file, and its address holds the token.

    A page can overrule the referrer policy, and leave by itself. In a sandbox it has no origin, so
    it sends no referrer. A PDF viewer obeys neither, so figures are saved and not shown.
    """

    def set_default_headers(self) -> None:
        super().set_default_headers()
        self.set_header("Content-Security-Policy", f"{_NO_SCRIPTS}; sandbox allow-downloads")
        self.set_header("Referrer-Policy", "no-referrer")

    async def get(self, run: str, name: str) -> None:
        confinement = self.settings["panel"].draft.confinement
        try:
            async with self.settings["drawing"]:  # Matplotlib draws one figure at a time.
                page = await asyncio.to_thread(fresh_report, confinement, run)
            self.send_file(name, confinement.inside(page.parent / name).read_bytes())
            if name != page.name:
                self.set_header("Content-Disposition", "attachment")
        except (VlcError, OSError) as error:
            raise self.refusal(404, f"There is no such report. {error}") from error


class _Socket(_Guarded, websocket.WebSocketHandler):
    _tab: Tab | None = None

    def open(self, *args: str, **kwargs: str) -> None:
        self._panel: Panel = self.settings["panel"]
        self._tab, self._tasks = Tab(self._send), set[asyncio.Task[None]]()
        self.set_nodelay(True)
        self.settings["sockets"].add(self)
        self._panel.board.join(self._tab)

    def on_close(self) -> None:
        self.settings["sockets"].discard(self)
        if self._tab:
            self._panel.board.tabs.discard(self._tab)

    def on_message(self, message: str | bytes) -> None:
        try:
            asked = json.loads(message)
        except (ValueError, RecursionError):
            asked = None
        match asked:
            case {"request": "drawn"} if self._tab:
                self._tab.is_drawing = False
                self._panel.board.flush()
            case {"request": str(name), "id": int(number), "arguments": dict(arguments)}:
                task = asyncio.create_task(self._answer(number, name, arguments))
                self._tasks.add(task)
                task.add_done_callback(self._tasks.discard)
            case _:
                self.close(1003, "That is no request.")

    async def _answer(self, number: int, name: str, arguments: dict[str, Any]) -> None:
        reply = await self._panel.handle(name, arguments)
        self._panel.board.flush()  # The page then has the new state before the reply.
        self._send(json.dumps({"id": number, "reply": reply}))

    def _send(self, text: str) -> None:
        with suppress(websocket.WebSocketClosedError):
            self.write_message(text).add_done_callback(
                lambda sent: sent.cancelled() or sent.exception()
            )


@contextmanager
def serving(draft: Draft, port: int = 0) -> Iterator[str]:
    """Serve from a thread, and give the URL. However the block ends, a running job is stopped."""
    plotly = _plotly_script()
    try:
        sockets = netutil.bind_sockets(port, ADDRESS)
    except (OSError, OverflowError) as error:
        raise InputError(
            f"Port {port} cannot be used: {error}. Give another, or leave --port out."
        ) from error
    host, token = f"{ADDRESS}:{sockets[0].getsockname()[1]}", secrets.token_hex(16)
    started, ending = Future[None](), Future[None]()

    async def serve() -> None:
        try:
            panel = Panel(draft)
        except BaseException as error:  # noqa: BLE001
            started.set_exception(error)
            return
        application = _application(panel=panel, host=host, token=token, plotly=plotly)
        server = httpserver.HTTPServer(application, max_body_size=_MOST_REQUEST_BYTES)
        server.add_sockets(sockets)
        watching = asyncio.create_task(panel.watch())
        started.set_result(None)
        await asyncio.wrap_future(ending)
        server.stop()
        await panel.runner.close()
        watching.cancel()
        panel.board.flush()
        for tab in list(application.settings["sockets"]):
            tab.close(1001, "The panel has ended.")
        await server.close_all_connections()

    thread = threading.Thread(target=lambda: asyncio.run(serve()), name="panel", daemon=True)
    thread.start()
    try:
        started.result()
        yield f"http://{host}/{token}/"
    finally:
        with interrupts_held():
            ending.set_result(None)
            thread.join()
            for each in sockets:
                each.close()


def _application(**settings: Any) -> web.Application:
    return web.Application(
        [
            (r"/\w+/((?:[a-z]+\.(?:js|css))?)", _Asset),
            (r"/\w+/socket", _Socket),
            (r"/\w+/runs/([^/]+)/(report\.html|figures/[\w.-]+\.(?:pdf|csv))", _Report),
        ],
        default_handler_class=_Missing,
        log_function=lambda _: None,  # It would print the token.
        websocket_ping_interval=_PING_S,
        websocket_max_message_size=_MOST_REQUEST_BYTES,
        drawing=asyncio.Lock(),
        sockets=set(),
        **settings,
    )


def _plotly_script() -> Path:
    """Plotly's Python package brings it. The package itself is not imported."""
    spec = find_spec("plotly")
    script = (
        Path(spec.origin).with_name("package_data") / "plotly.min.js"
        if spec and spec.origin
        else None
    )
    if script is None or not script.is_file():
        raise InputError(
            "The panel needs plotly, which comes with the 'panel' extra. "
            'Run `pip install ".[panel]"` in the clone of vlc-testbed.'
        )
    return script
