"""PAM, from on-off keying to 16 levels: one symbol a chip, with no cyclic prefix.

A payload is as long as OTFS's with the same ``[frame]`` keys, and carries as many bits. What OTFS
spends on prefixes and pilots goes to known symbols at its start, on which the equaliser trains.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from drivers.base.arrays import ROOT_OF_TINY, Complex, Real
from testbed.phy.constellations import PAM_MODULATIONS, Constellation, modulation_named
from testbed.phy.equalisers.contract import CheckedEqualiser, Training
from testbed.phy.equalisers.decision_directed import refined, steadied, with_training_variances
from testbed.phy.equalisers.filters import Filter
from testbed.phy.estimation.contract import SoftSymbols
from testbed.phy.framing import preamble_chips
from testbed.phy.schemes.contract import Scheme, check_room, data_columns
from testbed.phy.schemes.received import Received
from testbed.phy.sequences import fixed_bits
from testbed.phy.settings import FrameSettings

_FEWEST_KNOWN = 32  # For each photodiode.
_AHEAD_CHIPS = 128  # Of the next preamble, for the equaliser to look into.


class Pam(Scheme):
    """Single-carrier PAM behind a training sequence, received by an adaptive equaliser.

    A square QAM's name stands for the PAM of one of its axes, which has the same rate.
    """

    samples_per_chip = 2

    def __init__(self, frame: FrameSettings, options: Mapping[str, Any] | None = None) -> None:
        super().__init__(frame, options)
        self.modulation = modulation_named([_pam_of(name) for name in frame.modulation.split("/")])
        n_columns = data_columns(frame)
        check_room(frame, n_columns)
        self.payload_chips = frame.n_doppler * (frame.prefix_chips + frame.n_delay)
        self.n_symbols = 2 * frame.n_delay * n_columns
        self.n_known = self.payload_chips - self.n_symbols
        if self.n_known < (fewest := _FEWEST_KNOWN * max(frame.n_leds, frame.n_photodiodes)):
            raise ValueError(
                f"This frame leaves pam {self.n_known} training symbols, and it needs {fewest}. "
                "Raise frame.n_pilots or frame.prefix_chips."
            )

    @property
    def title(self) -> str:
        return self.modulation

    @property
    def gross_bits_per_chip(self) -> float:
        return int(self.led_bits.sum())

    @cached_property
    def known(self) -> Real:
        """``(led, symbol)``: the training."""
        rows = [
            own.modulate(fixed_bits(f"training {led}", self.n_known * own.bits_per_symbol))
            for led, own in enumerate(self.led_constellations)
        ]
        return np.array(rows).real

    def modulate(self, symbols: Complex) -> Real:
        return np.hstack([self.known, symbols.real])

    def demodulate(self, received: Received) -> SoftSymbols:
        settings, per_chip = received.settings, self.samples_per_chip
        start = self.frame.sync_chips * per_chip
        samples = received.samples[:, start:][:, : (self.payload_chips + _AHEAD_CHIPS) * per_chip]
        samples = samples / (samples.std(axis=1, keepdims=True) + ROOT_OF_TINY)
        training = Training(
            samples=samples[:, : self.n_known * per_chip],
            symbols=self.known,
            samples_per_symbol=per_chip,
            levels=self.nominal.levels(self.nominal.bits_per_symbol),
            led_levels=tuple(
                own.levels(own.bits_per_symbol) for own in self.led_constellations if self.is_mixed
            ),
        )
        if settings.refine:
            samples = steadied(
                samples, training, preamble_chips(self.frame)[:, :_AHEAD_CHIPS], settings
            )
        training = replace(
            training,
            samples=samples[:, : self.n_known * per_chip],
            taps=settings.equaliser_taps,
            feedback_taps=settings.feedback_taps,
            volterra_memory=settings.volterra_memory,
            options=received.equaliser_options,
        )
        equaliser = CheckedEqualiser(received.equaliser, training)
        if settings.refine and isinstance(equaliser.trained, Filter):
            values = refined(equaliser.trained, samples, self.payload_chips)
        else:
            values = equaliser(samples)[:, : self.payload_chips]
        symbols = with_training_variances(values, training)
        data = np.s_[:, self.n_known :]
        return SoftSymbols(symbols.values[data].astype(complex), symbols.variances[data])


def _pam_of(modulation: str) -> str:
    """The PAM that a modulation's name stands for.

    >>> _pam_of("8pam"), _pam_of("16qam"), _pam_of("bpsk")
    ('8pam', '4pam', 'ook')
    """
    along, across = Constellation.named(modulation).axis_bits
    if along > len(PAM_MODULATIONS) or across not in (0, along):
        raise ValueError(
            f'frame.modulation = "{modulation}" has no PAM of the same rate. For pam, choose from '
            f"{', '.join(PAM_MODULATIONS)}, or qpsk, 16qam, 64qam or 256qam, which stand for those."
        )
    return PAM_MODULATIONS[along - 1]
