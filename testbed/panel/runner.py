"""One job at a time: starting it, following it, ending it, and what that means for the LEDs."""

import asyncio
import itertools
import logging
import time
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from drivers.base.errors import InputError
from drivers.safety.hold import GRACE_S
from drivers.safety.outputs import STILL_ON
from testbed.panel import leds
from testbed.panel.board import Board
from testbed.panel.draft import Draft
from testbed.panel.leds import LedState
from testbed.panel.process import JobProcess
from testbed.panel.wire import Message

_log = logging.getLogger(__name__)

# How long a job with lit LEDs has to switch them off itself, besides its bench's ramp. Then it is
# killed, and the server switches them off.
URGENT_S = 0.7
PATIENT_S = 5.0
_MOST_NOTES = 200
_POLL_S = 0.02


@dataclass(eq=False)
class Running:
    """A job from its start until the LEDs' state after it is known.

    Attributes:
        record: What the page shows of it, also afterwards.
        leds: Their state if the job were to end now.
        is_lit: It has real devices open.
        rewiring: The edits that lead from ``draft`` to the devices that it opened last.
    """

    action: str
    title: str
    draft: Draft
    record: dict[str, Any]
    leds: LedState
    started_s: float = field(default_factory=time.monotonic)
    share: float | None = None
    question: dict[str, Any] | None = None
    verdict: "asyncio.Future[str | None] | None" = None
    has_hardware: bool = False
    has_played: bool = False
    is_lit: bool = False
    is_stopping: bool = False
    is_over: bool = False
    rewiring: dict[str, str] = field(default_factory=dict)

    @property
    def opened(self) -> Draft:
        if not self.rewiring:
            return self.draft
        return replace(self.draft, edits=self.draft.edits | self.rewiring)


class Runner:
    """It lives in the event loop. Its topics: running, leds, picture, curves and record:ACTION."""

    def __init__(self, board: Board, draft: Draft) -> None:
        self.running: Running | None = None
        self._board, self._folder = board, draft.confinement.root
        self._process: JobProcess | None = None
        self._questions = itertools.count(1)
        self._doubted: Draft | None = None  # Whose LEDs may have been left on.
        self._switching: asyncio.Task[None] | None = None
        self._is_closing = False
        self._show_leds(leds.at_rest(draft))
        self.show_running()
        self._started_process()

    def check_free(self) -> None:
        if self.running:
            raise InputError(f"{self.running.title} is running. Stop it first.")
        if self._is_switching or self._is_closing:
            raise InputError("The LEDs are being switched off. Wait until that is done.")

    def start(
        self, action: str, title: str, draft: Draft, options: Message, shown: Message
    ) -> None:
        self.check_free()
        record = {"status": "running", "text": "", "notes": [], "blocks": [], **shown}
        self.running = Running(action, title, draft, record, self._leds)
        if action != "dry-run" and not leds.is_simulated(draft):  # Before any can light.
            self._show_leds(leds.in_use(title, has_hardware=True))
        for owner, topic in ("live", "picture"), ("sweep", "curves"):
            if action == owner:
                self._board.publish(topic, None)
        self._board.publish(f"record:{action}", record)
        self.show_running()
        wire = self._started_process().wire
        wire.send("start", action=action, draft=asdict(draft), options=options)

    async def change(self, draft: Draft) -> None:
        """Have the live view go on with this bench. ``InputError`` if it goes on as it was."""
        running = self.running
        if running is None or running.is_over:
            return
        running.verdict = asyncio.get_running_loop().create_future()
        self.tell("change", draft=asdict(draft))
        if refusal := await running.verdict:
            raise InputError(refusal)
        running.draft = draft

    def answer(self, number: object) -> None:
        """By its number, so that a second tab's late click cannot answer the next question."""
        running = self.running
        if running and running.question and running.question["number"] == number:
            running.question = None
            if running.has_hardware:
                self._show_leds(leds.in_use(running.title, has_hardware=True))
            self.tell("answer")
            self.show_running()

    def tell(self, kind: str, **fields: Any) -> None:
        if self._process:
            self._process.wire.send(kind, **fields)

    async def stop(self, patience_s: float, reason: str = "") -> None:
        if (running := self.running) is None:
            return
        running.is_stopping, running.question = True, None
        running.record["text"] = running.record["text"] or reason
        if self._leds.state == "on":
            self._show_leds(leds.SWITCHING)
        self.show_running()
        self.tell("cancel")
        if running.draft.via:  # Only the program can switch its LEDs off, and it has 4 s for that.
            patience_s = PATIENT_S
        start_s = time.monotonic() + running.draft.bench.lab.ramp_s
        while self.running is running:
            limit_s = patience_s if running.is_lit else GRACE_S
            if self._process and not running.is_over and time.monotonic() > start_s + limit_s:
                self._process.kill()
            await asyncio.sleep(_POLL_S)

    async def off(self, draft: Draft) -> None:
        """End any job. Unless that has read the LEDs back, do as ``vlc-testbed off`` does."""
        had_job, before = self.running is not None, self._leds
        await self.stop(URGENT_S, "Stopped by Off.")
        if not (had_job and self._leds.state == "off" and self._leds is not before):
            await self._switch_off(draft)

    async def close(self) -> None:
        self._is_closing = True
        await self.stop(PATIENT_S, "Stopped, since the panel was ended.")
        if self._switching:
            await self._switching
        if self._doubted:
            _log.warning("%s", self._leds.detail)
        if self._process:
            self._process.kill()
        while self._process:
            await asyncio.sleep(_POLL_S)

    def note_bench(self, before: Draft, after: Draft) -> None:
        """What was read back from other devices says nothing of these. A doubt stays."""
        if not (self._doubted or self.running or _same_devices(before, after)):
            self._show_leds(leds.at_rest(after))

    def drop_doubt(self, draft: Draft) -> None:
        """Someone has looked. That is no read-back, so they are still not shown as off."""
        if self._doubted and not (self.running or self._is_switching):
            self._doubted = None
            self._show_leds(leds.at_rest(draft))

    def show_running(self) -> None:
        running = self.running
        shown = running and {
            "action": running.action,
            "title": running.title,
            "share": running.share,
            "question": running.question,
            "is_stopping": running.is_stopping,
            "elapsed_s": time.monotonic() - running.started_s,
        }
        self._board.publish("running", shown)

    @property
    def _is_switching(self) -> bool:
        return self._switching is not None and not self._switching.done()

    async def _switch_off(self, draft: Draft) -> None:
        async def switch() -> None:
            doubted, self._doubted = self._doubted, None
            self._show_leds(leds.SWITCHING)
            others = [doubted] if doubted and not _same_devices(doubted, draft) else []
            states = await asyncio.gather(
                *(asyncio.to_thread(leds.switch_off, each) for each in (draft, *others))
            )
            shown = states[0]
            for each, state in zip((draft, *others), states, strict=True):
                if state.state == "doubt":
                    self._doubted, shown = each, state
            self._show_leds(shown)

        if not self._is_switching:
            self._switching = asyncio.create_task(switch())
        assert self._switching
        await self._switching

    def _show_leds(self, state: LedState) -> None:
        self._leds = state
        self._board.publish("leds", asdict(state))

    def _started_process(self) -> JobProcess:
        if self._process is None:
            self._board.publish("is_ready", False)
            self._process = JobProcess(self._folder, self._on_message)
        return self._process

    def _on_message(self, message: Message | None) -> None:
        running = self.running
        if message is None:
            self._process = None
            if running and not running.is_over:
                running.is_over = True
                self._clearing_up = asyncio.create_task(self._clear_up(running))
        elif message["kind"] == "ready":
            self._board.publish("is_ready", True)
        elif running:
            self._follow(running, message)

    def _follow(self, running: Running, message: Message) -> None:
        match message["kind"]:
            case "picture" | "curves" as topic:
                self._board.publish(topic, message[topic])
            case "progress":
                running.share = message["share"]
                self.show_running()
            case "note":
                notes = running.record["notes"]
                notes[:] = [*notes, [message["text"], message["warns"]]][-_MOST_NOTES:]
                self._board.publish(f"record:{running.action}", running.record)
            case "question":
                running.question = {"number": next(self._questions), "text": message["text"]}
                if not running.is_lit:
                    self._show_leds(running.leds)
                self.show_running()
            case "judged" if running.verdict and not running.verdict.done():
                running.verdict.set_result(message["refusal"])
            case "opening":
                # verify takes virtual instruments for real ones.
                is_rehearsal = running.action == "verify" and leds.is_simulated(running.draft)
                running.is_lit = message["has_hardware"] and not is_rehearsal
                running.has_hardware |= running.is_lit
                if running.is_lit:
                    running.rewiring = message["rewiring"]
                if running.is_lit or not self._doubted:
                    self._show_leds(leds.in_use(running.title, running.has_hardware))
            case "planned":
                if running.is_lit and not running.has_played:
                    asyncio.get_running_loop().run_in_executor(None, leds.load_drivers)
                running.has_played = True
            case "closed" if running.is_lit:
                running.is_lit = False
                running.leds = leds.read_back() if message["is_read_back"] else leds.NOT_READ_BACK
                if not message["is_off"]:
                    running.leds = leds.in_doubt("")
            case "ended":
                self._end(running, message["status"], message["text"], message["blocks"])

    async def _clear_up(self, running: Running) -> None:
        """The job's process has died, or was killed."""
        if running.is_lit:
            await self._switch_off(running.opened)
            running.leds = self._leds
            if running.draft.via and not running.is_stopping:
                running.leds = leds.in_doubt(f"{STILL_ON}: see that the --via program has ended.")
        if running.is_stopping:
            self._end(running, "cancelled", "It was slow to stop, so its process was killed.", [])
        else:
            self._end(running, "failed", "The job's process has died. Start it again.", [])
        if not self._is_closing:
            self._started_process()

    def _end(self, running: Running, status: str, text: str, blocks: list[Any]) -> None:
        record = running.record
        record |= {"status": status, "text": text or record["text"], "blocks": blocks}
        state = self._leds_after(running)
        if running.verdict and not running.verdict.done():
            running.verdict.set_result(text if status == "failed" else None)
        self.running, running.is_over = None, True
        self._show_leds(state)
        self._board.publish(f"record:{running.action}", record)
        self.show_running()

    def _leds_after(self, running: Running) -> LedState:
        """A doubt outlasts any job but one that reads the same LEDs back."""
        state, doubted = running.leds, self._doubted
        if running.has_hardware and state.state == "doubt":
            said = [running.record["text"], *(note for note, _ in running.record["notes"])]
            reasons = [text for text in said if STILL_ON in text]
            if reasons or running.has_played or doubted:
                self._doubted = running.opened
                return leds.in_doubt(reasons[0]) if reasons else state
            return leds.UNKNOWN  # The bench never opened, so the job has lit nothing.
        if doubted and state.state == "off" and _same_devices(doubted, running.opened):
            self._doubted = None
        elif doubted and state.state != "doubt":
            return leds.in_doubt(f"{STILL_ON}, from an earlier job. Press Off.")
        return state


def _same_devices(one: Draft, other: Draft) -> bool:
    return leds.devices_of(one) == leds.devices_of(other)
