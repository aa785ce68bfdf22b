"""The block that publishes the photodiodes' samples, numbered so that every loss shows."""

import json
import os
import sys
import uuid

import numpy as np
import pmt
import zmq
from gnuradio import gr

FORMAT = 1
STEP_S = 0.005
MOST_SAMPLES = 1 << 15  # Of a step.


class Recorder(gr.sync_block):
    """Gives vlc-testbed the photodiodes' signals, with one input for each. 1 is full scale.

    rate_hz must be the rate at which they are really sampled. Let a USRP Source's tags reach it:
    each rx_time after the first marks an overflow.
    """

    def __init__(self, address="tcp://127.0.0.1:5601", rate_hz=1e6, channels=1):
        super().__init__(name="vlc-testbed Recorder", in_sig=[np.float32] * channels, out_sig=None)
        self.address, self.rate_hz = address, rate_hz
        self.device = "a device"
        self._run = uuid.uuid4().hex
        self.set_output_multiple(min(int(STEP_S * rate_hz) + 1, MOST_SAMPLES))

    def start(self):
        """Not in __init__, which GNU Radio Companion runs while a flowgraph is only edited."""
        self._socket = zmq.Context.instance().socket(zmq.PUB)  # It keeps nothing for latecomers.
        self._socket.linger = 0
        try:
            self._socket.bind(self.address)
        except zmq.ZMQError as error:  # An exception here would leave the flowgraph hanging.
            sys.stderr.write(f"Cannot listen at {self.address}: {error}. Is a flowgraph running?\n")
            os._exit(1)
        return True

    def work(self, inputs, _):
        first, count = self.nitems_read(0), len(inputs[0])
        tags = self.get_tags_in_range(0, first, first + count, pmt.intern("rx_time"))
        header = {
            "format": FORMAT,
            "device": self.device,
            "rate_hz": self.rate_hz,
            "channels": len(inputs),
            "run": self._run,
            "first": first,
            "overflows": [tag.offset - first for tag in tags if tag.offset],
        }
        samples = np.stack(inputs, axis=1).astype("<f4", copy=False)
        self._socket.send_multipart([json.dumps(header).encode(), samples], copy=False)
        return count
