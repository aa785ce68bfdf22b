"""Your own scheme: carrierless amplitude and phase modulation (CAP).

Run this file, or name it:
    vlc-testbed run --set frame.scheme=own_scheme:Cap --set frame.modulation=16qam
"""

import numpy as np

import testbed


class Cap(testbed.Scheme):
    """QAM on two pulses in quadrature: a root-raised cosine times a cosine, and times a sine."""

    def __init__(self, frame, options):
        super().__init__(frame, options)
        self.step = options.get("chips_per_symbol", 3)  # From [plugins.Cap].
        rolloff = options.get("rolloff", 0.25)
        if not 0 < rolloff <= min(self.step / 2 - 1, 1):
            raise ValueError("rolloff must be above 0, and at most 1 and chips_per_symbol / 2 - 1")
        self.n_symbols = options.get("n_symbols", 1600)
        self.payload_chips = self.step * self.n_symbols
        # The pair is one complex filter, centred in the band. It wraps round the payload, so that
        # the pulses' tails cost no symbol periods.
        offsets = np.abs(np.fft.fftfreq(self.payload_chips) - 0.25) * self.step  # In symbol rates.
        edge = np.clip((offsets - 0.5) / rolloff + 0.5, 0, 1)
        self.pulse = np.cos(np.pi / 2 * edge)

    def modulate(self, symbols):
        """(led, symbol) to real baseband (led, sample), both of unit power."""
        impulses = np.zeros((len(symbols), self.payload_chips), complex)
        impulses[:, :: self.step] = symbols
        return self.filtered(impulses).real * self.step * np.sqrt(2)

    def demodulate(self, received):
        """The matched filter, behind the equaliser that the preambles give."""
        return self.filtered(received.equalised)[:, :: self.step] * np.sqrt(2)

    def filtered(self, signal):
        return np.fft.ifft(np.fft.fft(signal) * self.pulse)


if __name__ == "__main__":
    bench = testbed.load_bench("sim", {"frame.modulation": "16qam", "waveform.bias_db": 10})
    for scheme in (Cap, "otfs"):
        result = testbed.run(bench, scheme=scheme)
        rate = result.net_bit_rate / 1e6
        print(f"{getattr(scheme, '__name__', scheme)}: {rate:.1f} Mbit/s, {result.snr_db:.1f} dB")
