"""All that the browser can ask for. What takes time runs in a thread, so that Off never waits."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import asdict, replace
from typing import Any

from pydantic import ConfigDict, ValidationError, validate_call

from drivers.audio.devices import list_devices
from drivers.base.errors import InputError, VlcError
from testbed.bench.load import BUILT_IN
from testbed.bench.render import summary_of
from testbed.link.preparation import doubtful_limits
from testbed.panel import runs
from testbed.panel.actions import ACTIONS, Action, DryRun, Sweep
from testbed.panel.board import Board
from testbed.panel.draft import Draft, command_line
from testbed.panel.forms import bench_forms, fields_of
from testbed.panel.runner import PATIENT_S, URGENT_S, Runner

_log = logging.getLogger(__name__)

RELOAD_S = 3.0  # A live view waits so long for a tab to come back.
Reply = dict[str, Any] | None
_REQUESTS: dict[str, Callable[..., Awaitable[Reply]]] = {}


def _request(method: Callable[..., Awaitable[Reply]]) -> Callable[..., Awaitable[Reply]]:
    """The browser may call it, with arguments of exactly these names and types."""
    _REQUESTS[method.__name__] = validate_call(config=ConfigDict(strict=True))(method)
    return method


class Panel:
    """The bench that is being edited, and the job that runs on it. It lives in the event loop."""

    def __init__(self, draft: Draft) -> None:
        self.board, self.draft = Board(), draft
        self.runner = Runner(self.board, draft)
        self._editing, self._listing = asyncio.Lock(), asyncio.Lock()
        self._n_offs = 0
        self.board.publish("bench", _shown(draft))
        self.board.publish("actions", _action_forms())

    async def handle(self, name: str, arguments: dict[str, Any]) -> dict[str, Any]:
        try:
            if name not in _REQUESTS:
                raise InputError(f"The panel has no request {name!r:.40}. Reload the page.")
            return await _REQUESTS[name](self, **arguments) or {}
        except VlcError as error:
            return {"error": str(error)}
        except (ValidationError, TypeError):
            return {"error": f"The request {name} is malformed. Reload the page."}
        except OSError as error:
            return {"error": f"That failed: {error.strerror}. Try another name."}
        except Exception as error:  # noqa: BLE001
            _log.warning("The request %s failed: %r", name, error)
            return {"error": f"{type(error).__name__}: {error}"}

    async def watch(self) -> None:
        """The heartbeat, by which a page knows the server. It also ends an unwatched live view."""
        loop = asyncio.get_running_loop()
        watched_s = loop.time()
        while True:
            await asyncio.sleep(0.5)
            self.runner.show_running()
            if self.board.tabs or not self._is_live:
                watched_s = loop.time()
            elif loop.time() - watched_s > RELOAD_S:
                watched_s, reason = loop.time(), "Stopped, since its last tab was closed."
                self._stopping = asyncio.create_task(self.runner.stop(URGENT_S, reason))

    @property
    def _is_live(self) -> bool:
        return bool(self.runner.running and self.runner.running.action == "live")

    @_request
    async def off(self) -> Reply:
        self._n_offs += 1
        await self.runner.off(self.draft)
        return None

    @_request
    async def drop_doubt(self) -> Reply:
        self.runner.drop_doubt(self.draft)
        return None

    @_request
    async def stop(self) -> Reply:
        await self.runner.stop(PATIENT_S)
        return None

    @_request
    async def answer(self, number: int) -> Reply:
        self.runner.answer(number)
        return None

    @_request
    async def forget_best(self) -> Reply:
        self.runner.tell("forget-best")
        return None

    @_request
    async def start(self, action: str, options: dict[str, str]) -> Reply:
        self.runner.check_free()
        n_offs = self._n_offs
        async with self._editing:
            await self._adopt(replace(self.draft))  # Its file may have been edited meanwhile.
            draft = self.draft
            shown = await asyncio.to_thread(_checked, draft, action, options)
            if n_offs != self._n_offs:
                raise InputError("Off was pressed meanwhile, so nothing was started.")
            title = ACTIONS[action].title if action in ACTIONS else "The live view"
            self.runner.start(action, title, draft, options, shown)
        return None

    @_request
    async def preview(self, action: str, options: dict[str, str]) -> Reply:
        """The command for a form as it stands."""
        return {"command": _kind(action).from_texts(options).command(self.draft)}

    @_request
    async def choose(self, source: str) -> Reply:
        async with self._editing:
            self.runner.check_free()
            await self._adopt(replace(self.draft, source=source, edits={}))
            for topic in ("picture", "record:live"):
                self.board.publish(topic, None)
        return None

    @_request
    async def edit(self, texts: dict[str, str]) -> Reply:
        """A bench that is being set up may be unfit to play. A knob may not make it so."""
        async with self._editing:
            before = self.draft
            are_knobs = set(texts) <= {knob["key"] for knob in self.board.topics["bench"]["knobs"]}
            if not (self._is_live and are_knobs):
                self.runner.check_free()
            draft = await asyncio.to_thread(before.edited, texts)
            shown = await asyncio.to_thread(_shown, draft)
            if are_knobs and not before.problem:
                draft.check_playable()
            await self.runner.change(draft)
            await self._adopt(draft, shown)
        return None

    @_request
    async def save(self, name: str, force: bool) -> Reply:
        async with self._editing:
            try:
                await self._adopt(await asyncio.to_thread(self.draft.saved, name, force=force))
            except FileExistsError:
                return {"error": f"{name} exists. Replacing it drops its comments.", "exists": True}
        return await self.look()

    @_request
    async def look(self) -> Reply:
        """At the folder, afresh."""
        async with self._listing:
            self.board.publish(
                "folder", await asyncio.to_thread(runs.listing, self.draft.confinement)
            )
            self.board.publish("actions", _action_forms())
        return None

    @_request
    async def devices(self) -> Reply:
        found = await asyncio.to_thread(list_devices)
        return {"devices": [asdict(device) | {"label": device.label} for device in found]}

    async def _adopt(self, draft: Draft, shown: dict[str, Any] | None = None) -> None:
        shown = shown or await asyncio.to_thread(_shown, draft)
        self.runner.note_bench(self.draft, draft)
        self.draft = draft
        self.board.publish("bench", shown)


def _kind(action: str) -> type[Action]:
    if action not in ACTIONS:
        raise InputError(f"There is no job {action!r:.40}. Reload the page.")
    return ACTIONS[action]


def _checked(draft: Draft, action: str, options: dict[str, str]) -> dict[str, Any]:
    """What the job's record starts with."""
    if action == "live":
        draft.check_playable()
        return {}
    job = _kind(action).from_texts(options)
    job.check(draft)
    report = runs.report_link(job.out) if isinstance(job, Sweep) else None
    shown = {"command": job.command(draft), "report": report, "options": options}
    return shown | {"bench": draft.command("run")}


def _shown(draft: Draft) -> dict[str, Any]:
    """Raises ``InputError`` for a bench that cannot be read."""
    source, is_built_in = draft.source, draft.source in BUILT_IN
    return bench_forms(draft) | {
        "source": source,
        "built_in": list(BUILT_IN),
        "launched": draft.confinement.source,
        "backend": draft.backend_name,
        "edits": draft.edits,
        "problem": draft.problem,
        "currents": draft.currents(),
        "doubts": doubtful_limits([draft.bench]),
        "commands": {
            "live": draft.command("run"),
            "dry-run": DryRun().command(draft),
            "off": replace(draft, via=None).command("off"),
            "devices": command_line("devices"),
            "save": command_line("init", source) if is_built_in else None,
        },
    }


def _action_forms() -> list[dict[str, Any]]:
    forms = []
    for name, action in ACTIONS.items():
        fields = fields_of(action, None)
        for field in fields:
            field["is_switch"] = action.model_fields[field["key"]].annotation is bool
            field["has_lines"] = field["key"] in ("vary", "manual")
            field["value"] = action.free_name() if field["key"] == "out" else ""
            field["default"] = ""
        forms.append(
            {"name": name, "title": action.title, "summary": summary_of(action), "fields": fields}
        )
    return forms
