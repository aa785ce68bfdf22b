"""The one state that all tabs show, by topic. A tab is sent only what has changed."""

import asyncio
import json
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

_GATHER_S = 0.03  # Changes within this time travel together.


@dataclass(eq=False)
class Tab:
    """An open page. It gets a picture only once it has drawn the last, so none pile up."""

    send: Callable[[str], object]
    unheard: set[str] = field(default_factory=set)
    is_drawing: bool = False


class Board:
    """The latest value of each topic, and the tabs that subscribe to them all."""

    def __init__(self) -> None:
        self.topics: dict[str, Any] = {}
        self.tabs: set[Tab] = set()
        self._pictured_s, self._is_due = 0.0, False

    def publish(self, topic: str, value: Any) -> None:
        self.topics[topic] = value
        if topic == "picture":
            self._pictured_s = time.monotonic()
        for tab in self.tabs:
            tab.unheard.add(topic)
        if not self._is_due:
            self._is_due = True
            asyncio.get_running_loop().call_later(_GATHER_S, self.flush)

    def join(self, tab: Tab) -> None:
        self.tabs.add(tab)
        tab.unheard = set(self.topics)
        self.flush()

    def flush(self) -> None:
        self._is_due = False
        for tab in list(self.tabs):
            held = tab.unheard & {"picture"} if tab.is_drawing else set()
            if changes := {topic: self.topics[topic] for topic in tab.unheard - held}:
                tab.unheard = held
                if "picture" in changes:
                    tab.is_drawing = True
                    changes["picture_age_s"] = time.monotonic() - self._pictured_s
                tab.send(json.dumps({"changes": changes}))
