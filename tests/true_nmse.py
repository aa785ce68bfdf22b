"""The true NMSE on `sim`, by a route that shares nothing with the reference but the time base.

Other bits pass the same simulator without noise. Plain least squares on those gives the channel at
the very instants at which the receiver read the scored frame.
"""

import numpy as np

import testbed
from sim_backend.backend import SimBackend
from testbed.bench.assemble import build_receiver, request_for
from testbed.link.acquire import acquire, known_burst, sent_symbols, whole_drive
from testbed.link.decode import Decoding
from testbed.link.score import Score
from testbed.phy.drive import pulse_filtered
from testbed.phy.schemes.blocks import add_prefixes
from testbed.phy.sync import ChipReader

QUIET = {"sim.snr_db": 200, "sim.adc_bits": 24, "sim.coupling_hz": 0}
BEYOND = 8


def scored_and_true(bench, n_twins=1, by_block=False):
    """The run's result, and the true NMSE in dB. Clipping calls for many twins."""
    score, receiver, ratios = Score(bench), build_receiver(bench), []
    with SimBackend(bench.sim) as backend:
        plan = backend.plan(request_for(bench))
        bursts = list(acquire(bench, backend, plan))
    for burst in bursts:
        score.add_burst(burst, receiver)
        segments = []
        tap = lambda *shown, segments=segments: segments.append(shown)  # noqa: E731
        list(Decoding(burst.capture, receiver, burst.noise_seed, tap).frames())
        twins = [twin_of(bench, plan, burst, 1000 + twin) for twin in range(n_twins)]
        ratios += [ratio(*each, index, twins, by_block) for each in segments for index in each[2]]
    return score.result(), 10 * np.log10(np.mean(ratios))


def twin_of(bench, plan, burst, seed):
    bench = testbed.load_bench(bench, QUIET | {"seed": seed})
    rate_hz, frame = plan.sample_rate_hz, bench.frame
    drive, _ = whole_drive(known_burst(bench, burst.numbers), rate_hz)
    waveform = testbed.Waveform(samples=drive, sample_rate_hz=rate_hz)
    samples = SimBackend(bench.sim).play_and_record(plan, waveform, burst.noise_seed).samples
    samples = samples - samples.mean(axis=1, keepdims=True, dtype=float)
    per_chip = rate_hz / frame.chip_rate_hz
    return bench, ChipReader(pulse_filtered(samples, per_chip, frame.rolloff), per_chip)


def ratio(cleaned, origin, gains, index, twins, by_block):
    frame, segment, gains = twins[0][0].frame, cleaned.segment, gains[index].sum(axis=-1)
    lags = cleaned.first_tap + np.arange(-BEYOND, gains.shape[-1] + BEYOND)
    block = frame.prefix_chips + frame.n_delay
    rows = np.arange(block, (frame.n_doppler - 1) * block).reshape(-1, block)
    times = origin + segment.chip_times[index * frame.frame_chips + frame.sync_chips + rows]
    designs, wanted = [], []
    for bench, reader in twins:
        symbols = sent_symbols(bench, segment.headers[index].number)
        sent = add_prefixes(frame.modem.to_blocks(symbols), frame.prefix_chips)
        columns = [led[rows - lag] for led in sent for lag in lags]
        designs.append(np.stack([*columns, np.ones(rows.shape)], axis=-1))
        wanted.append(np.moveaxis(reader.at(times, segment.phases), 0, -1))
    design, wanted = np.concatenate(designs, axis=1), np.concatenate(wanted, axis=1)
    if not by_block:
        design, wanted = (each.reshape(1, -1, each.shape[-1]) for each in (design, wanted))
    taps = np.linalg.solve(design.swapaxes(1, 2) @ design, design.swapaxes(1, 2) @ wanted)[:, :-1]
    truth = taps.swapaxes(1, 2).reshape(len(taps), *gains.shape[:2], -1)
    estimate = np.pad(gains, ((0, 0), (0, 0), (BEYOND, BEYOND)))
    return np.sum(np.abs(estimate - truth) ** 2) / np.sum(truth**2)
