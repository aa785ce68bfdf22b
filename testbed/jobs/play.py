"""A lab's own waveform through a bench, and back beside what was sent."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from drivers.base.arrays import Real
from drivers.files.formats import check_arrays_path, write_arrays
from drivers.files.recording import Choices
from testbed.bench.load import BenchSource, resolve
from testbed.jobs.events import warn
from testbed.jobs.session import Session
from testbed.link.own_waveform import WaveformSource, own_waveform
from testbed.link.pair import AlignedPair
from testbed.link.playback import Playback, request_with_markers
from testbed.link.preparation import backend_for
from testbed.link.workers import one_thread

PAIR_FORMAT = 1
FORMAT_KEY = "vlc_testbed_pair_format"


def play(
    bench: BenchSource,
    samples: WaveformSource,
    *,
    rate_hz: float | None = None,
    scale: bool = False,
    raw: bool = False,
    markers: bool = True,
    seed: int | None = None,
    via: str | None = None,
    backend: object = None,
    channels: Sequence[int] = (),
    variables: Sequence[str] | str = (),
    part: str | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
) -> AlignedPair:
    """Play real samples within ±1, and return the capture on their clock.

    Raises ``LinkError`` if the capture does not hold them. Every doubt is logged, and listed in
    ``warnings``.

    Args:
        samples: A vector, a matrix with a row or a column for each LED, or a waveform file.
        rate_hz: Needed unless the file has its own.
        scale: Divide the samples by their peak.
        raw: Keep the capture as it was recorded, too.
        markers: Surround the samples with known noise. Without, they must time themselves.
        via, backend: As for ``run``.
        channels, variables, part: As for ``receive``.
        out: A ``.npz``, ``.mat`` or ``.h5`` file to write. ``force`` lets it replace one.
    """
    choices = Choices.of(rate_hz, channels, variables, part)
    bench = resolve(bench, seed=seed, backend=backend)
    if out is not None:
        check_arrays_path(Path(out), force=force)
    own = own_waveform(samples, choices, scale=scale)
    bench = own.on(bench, via)
    session = Session(bench, backend_for(bench, via), via)
    request = request_with_markers(own, bench, via)
    session.backend.check(request)
    with session.open():
        playback = Playback.of(own, bench, session.backend, session.plan(request), markers=markers)
        warn(playback.warnings)
        capture = session.backend.exchange(playback.plan, playback.waveform, seed=bench.seed)
    with one_thread():
        pair = playback.aligned(capture)
    warn(pair.warnings[len(playback.warnings) :])
    pair = pair if raw else replace(pair, raw=None)
    if out is not None:
        write_arrays(Path(out), {FORMAT_KEY: PAIR_FORMAT, **_contents(pair)})
    return pair


def _contents(pair: AlignedPair) -> dict[str, Real | float | str]:
    keys = (
        "sent",
        "received",
        "sample_rate_hz",
        "played_rate_hz",
        "clock_ppm",
        "backoff_db",
        "unit",
    )
    contents = {key: getattr(pair, key) for key in keys} | {"warnings": "\n".join(pair.warnings)}
    if pair.raw is not None:
        contents["raw"] = pair.raw.read(0, pair.raw.shape[1])
        contents["raw_sample_rate_hz"] = pair.raw.sample_rate_hz
    return contents
