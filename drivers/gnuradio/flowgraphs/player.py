"""The block that plays what vlc-testbed sends, and gives zeros whenever that runs out."""

import collections
import json
import os
import sys
import time
import uuid

import numpy as np
import pmt
import zmq
from gnuradio import gr

FORMAT = 1
AHEAD_S = 0.1  # Of the clock. A device may buffer seconds, which nothing could call back.
PACE = 1.001  # Faster than any device's clock, so that a device is what sets the rate.
STEP_S = 0.005
ABANDONED_S = 2.0  # Without a request for so long, the sender is taken for dead.
REST_SAMPLES = 4096  # They flush a device's filters.


class Player(gr.sync_block):
    """Takes the LEDs' signals from vlc-testbed, with one output for each LED.

    rate_hz must be the rate at which the outputs are really played. Set is_model only if no LED
    is behind them: the block then gives zeros between bursts, and paces the flowgraph.
    """

    def __init__(self, address="tcp://127.0.0.1:5600", rate_hz=1e6, channels=1, is_model=False):
        super().__init__(name="vlc-testbed Player", in_sig=None, out_sig=[np.float32] * channels)
        self.address, self.rate_hz, self.is_model = address, rate_hz, is_model
        self.device = "a model" if is_model else "a device"
        self._channels = channels
        self._queue = collections.deque()
        self._turn = uuid.uuid4().hex  # Samples of an earlier turn are never played.
        self._has_played = self._in_burst = self._is_closing = False
        self._gaps = 0
        self._zeros_owed = REST_SAMPLES
        self._credit, self._credited_s = 0.0, time.monotonic()
        self._signal_s = self._asked_s = self._credited_s - 3600
        self.set_min_output_buffer(int(4 * STEP_S * rate_hz) + REST_SAMPLES)
        self.message_port_register_in(pmt.intern("async_msgs"))
        self.set_msg_handler(pmt.intern("async_msgs"), self.note_device_event)

    def start(self):
        """Not in __init__, which GNU Radio Companion runs while a flowgraph is only edited."""
        self._socket = zmq.Context.instance().socket(zmq.REP)
        self._socket.linger = 0
        try:
            self._socket.bind(self.address)
        except zmq.ZMQError as error:  # An exception here would leave the flowgraph hanging.
            sys.stderr.write(f"Cannot listen at {self.address}: {error}. Is a flowgraph running?\n")
            os._exit(1)
        return True

    def come_to_rest(self):
        """Call it before the flowgraph's stop(), which would cut the signal at any value."""
        self._is_closing = True
        time.sleep(3 * AHEAD_S)

    def note_device_event(self, message):
        text = pmt.write_string(message)
        self._gaps += self._has_played and ("underflow" in text or "seq_error" in text)

    def work(self, _, outputs):
        step = STEP_S * self.rate_hz
        self._serve(0 if self._has_output() else 0.05)
        while self._has_output() and self._add_credit() < step:
            self._serve((step - self._credit) / self.rate_hz)
        if self._queue and (self._is_closing or time.monotonic() - self._asked_s > ABANDONED_S):
            self._queue.clear()
            self._gaps += 1
        if not self._has_output():
            return 0
        count = min(len(outputs[0]), max(int(self._credit), 1))
        if self._queue:
            block = self._take(count)
        else:
            block = np.zeros((count if self.is_model else min(count, self._zeros_owed), 1))
            self._zeros_owed = max(self._zeros_owed - len(block), 0)
        shape = len(outputs), len(block)
        for output, samples in zip(outputs, np.broadcast_to(block.T, shape), strict=True):
            output[: len(block)] = samples
        if not self.is_model:
            self._mark_burst(len(block))
        self._credit -= len(block)
        return len(block)

    def _has_output(self):
        return bool(self._queue or self._zeros_owed or self.is_model)

    def _add_credit(self):
        now_s = time.monotonic()
        earned = (now_s - self._credited_s) * self.rate_hz * PACE
        self._credit, self._credited_s = min(self._credit + earned, AHEAD_S * self.rate_hz), now_s
        return self._credit

    def _take(self, count):
        block = self._queue.popleft()
        if len(block) > count:
            self._queue.appendleft(block[count:])
        self._has_played, self._zeros_owed, self._signal_s = True, REST_SAMPLES, time.monotonic()
        return np.clip(block[:count], -1, 1)

    def _mark_burst(self, count):
        """A USRP that is told where a burst ends reports only the underflows that do harm."""
        first = self.nitems_written(0)
        if not self._in_burst:
            self.add_item_tag(0, first, pmt.intern("tx_sob"), pmt.PMT_T)
        self._in_burst = bool(self._zeros_owed)
        if not self._in_burst:
            self.add_item_tag(0, first + count - 1, pmt.intern("tx_eob"), pmt.PMT_T)

    def _serve(self, wait_s):
        if not self._socket.poll(int(np.ceil(1000 * wait_s))):
            return
        header, *parts = self._socket.recv_multipart(copy=False)
        self._asked_s = time.monotonic()
        try:
            self._obey(json.loads(header.bytes), parts)
            refusal = ""
        except (ValueError, LookupError, TypeError) as error:
            refusal = str(error)
        at_rest = not (self._queue or self._zeros_owed)
        status = {
            "format": FORMAT,
            "device": self.device,
            "rate_hz": self.rate_hz,
            "channels": self._channels,
            "is_model": bool(self.is_model),
            "turn": uuid.uuid4().hex if self._is_closing else self._turn,  # No turn lasts then.
            "queued": sum(map(len, self._queue)),
            "gaps": self._gaps,
            "rested_s": time.monotonic() - self._signal_s if at_rest else None,
            "refusal": refusal,
        }
        self._socket.send_json(status)

    def _obey(self, request, parts):
        if request["do"] == "rest":
            self._queue.clear()
            self._turn, self._has_played, self._gaps = uuid.uuid4().hex, False, 0
        elif request["do"] == "play" and request["turn"] == self._turn:
            blocks = [np.frombuffer(part, "<f4").reshape(-1, self._channels) for part in parts]
            if not all(block.size and np.isfinite(block.sum()) for block in blocks):
                raise ValueError("the samples are not all numbers")
            self._gaps += self._has_played and not self._queue
            self._queue.extend(blocks)
