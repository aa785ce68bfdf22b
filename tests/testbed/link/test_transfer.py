from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import wavfile

import testbed
from testbed.link import transmit as sending
from testbed.link.acquire import whole_drive
from testbed.link.file_transfer import Collector
from testbed.link.partial_file import Pieces, Target
from testbed.phy.fec.packets import Label, PacketLayout
from testbed.phy.header import Header
from tests.links import RATE_HZ, played, sample_of_frame, with_noise

BENCH = testbed.load_bench("audio")
CODED = testbed.load_bench("audio", {"frame.code": "3/4"})
SHARE = PacketLayout(BENCH.frame.payload_bits - 32).data_bytes
CONTENT = np.random.default_rng(0).bytes(3 * SHARE - 10)
OTHER = np.random.default_rng(1).bytes(len(CONTENT))


def aired(content, bench=BENCH):
    return whole_drive(sending.file_burst(bench, content), RATE_HZ)[0]


def recorded(samples, first=None, last=None, *, rms=1e-3, seed=0):
    """From and to a place among the frames."""
    span = slice(*(place and sample_of_frame(BENCH, place) for place in (first, last)))
    return testbed.Capture(samples=with_noise(samples[:, span], rms, seed), sample_rate_hz=RATE_HZ)


def collected(frames, target=None):
    """Each frame is its label, its file, its number, and the bits to spoil."""
    collector, layout = Collector(BENCH.frame, target), PacketLayout(BENCH.frame.payload_bits - 32)
    for label, content, number, spoilt in frames:
        payload = np.unpackbits(np.frombuffer(layout.pack(label, number, content), np.uint8))
        soft = 5 - 10 * collector.coding.encode(payload, number).astype(np.float32)
        soft[spoilt] *= -4  # Too sure for a sum of copies to mend.
        header = Header(layout=0, number=number, total=layout.n_frames(label))
        payload = np.packbits(collector.coding.decode(soft, number).bits).tobytes()
        collector.add(SimpleNamespace(header=header, payload=payload, soft_bits=soft))
    return collector


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out[1].bin"


@pytest.mark.parametrize(
    ("bench", "content"),
    [(BENCH, CONTENT), (CODED, CONTENT), (BENCH, b""), (BENCH, bytes(SHARE))],
    ids=["uncoded", "coded", "empty", "zeros"],
)
def test_a_file_arrives_whatever_the_seed(bench, content, out):
    result = testbed.receive(bench, recorded(aired(content, bench)), save=out, seed=9)
    assert (result.complete, result.bytes, result.missing) == (True, len(content), ())
    assert (result.frames_lost, result.frames_failed, result.ber, result.warnings) == (0, 0, 0, ())
    assert result.snr_db > 35
    assert (out.read_bytes(), list(out.parent.iterdir())) == (content, [out])


def test_a_later_recording_fills_the_gaps(out):
    samples = aired(CONTENT)
    result = testbed.receive(BENCH, recorded(samples, 0.8, 2.5), save=out)
    assert result.missing == ((0, SHARE), (2 * SHARE, len(CONTENT)))
    assert not out.exists()
    with pytest.raises(testbed.LinkError, match=f"missing .0-{SHARE - 1}, "):
        result.check()
    silent = testbed.receive(BENCH, recorded(0 * samples, None, 1.5), save=out)
    assert (silent.complete, silent.missing) == (False, result.missing)
    rest = recorded(samples, None, 1.5), recorded(samples, 1.5)
    assert testbed.receive(BENCH, *rest, save=out).complete
    assert (out.read_bytes(), list(out.parent.iterdir())) == (CONTENT, [out])


def test_two_noisy_copies_add_up_across_commands(out):
    samples = aired(CONTENT[:900], CODED)
    first, second = (recorded(samples, rms=0.11, seed=seed) for seed in (1, 2))
    assert not testbed.receive(CODED, second).complete
    alone = testbed.receive(CODED, first, save=out)
    assert (alone.frames_failed, alone.ber, alone.bit_errors, alone.snr_db) == (2, None, None, None)
    testbed.plot(alone, out.with_suffix(".png"))
    assert testbed.receive(CODED, second, save=out).complete
    assert (out.read_bytes(), list(out.parent.glob("*.partial"))) == (CONTENT[:900], [])


def test_two_files_are_never_mixed(out):
    head, tail = recorded(aired(CONTENT), None, 2.5), recorded(aired(OTHER), 1.5)
    together = testbed.receive(BENCH, head, tail, save=out)
    assert together.missing == ((2 * SHARE, len(CONTENT)),)
    assert "another file" in together.warnings[1]
    assert testbed.receive(BENCH, tail, save=out).missing == ((0, 2 * SHARE),)
    assert testbed.receive(BENCH, recorded(aired(CONTENT), 1.5), save=out).complete
    assert out.read_bytes() == CONTENT


def test_damaged_copies_complement_each_other_even_without_their_labels():
    content = CONTENT[: 2 * SHARE]
    label, last = Label.of(content), 8 * SHARE
    frames = [(label, content, 0, [3]), (label, content, 1, [500]), (label, content, 1, [3, last])]
    assert collected(frames).finish()
    assert not collected(frames[:2]).finish()


def test_another_files_pieces_are_refused_even_without_their_label():
    frames = [(Label.of(CONTENT), CONTENT, 0, []), (Label.of(OTHER), OTHER, 1, [3])]
    assert collected(frames).pieces.held == [(0, SHARE)]


def test_frames_without_a_label_are_taken_for_the_kept_file_with_a_warning(out):
    target = Target(out, force=False, recordings=[])
    collected([(Label.of(CONTENT), CONTENT, 0, [])], target).finish()
    collector = collected([(Label.of(OTHER), OTHER, 1, [3])], target)
    assert (collector.finish(), collector.pieces.held) == (False, [(0, SHARE)])
    assert "too damaged to tell" in next(iter(collector.warnings))


def test_a_wrong_sha256_is_never_complete(out):
    collector = collected(
        [(Label.of(b"right"), b"wrong", 0, [])], Target(out, force=False, recordings=[])
    )
    assert (collector.finish(), collector.pieces.missing, out.exists()) == (False, [(0, 5)], False)


def test_a_newer_label_is_named():
    collector = collected([(Label(5, bytes(32), version=2), b"light", 0, [])])
    assert not collector.finish()
    assert "newer" in next(iter(collector.warnings))


def test_a_users_file_is_replaced_only_when_asked(out):
    capture = recorded(aired(b"light"))
    out.write_bytes(b"notes")
    with pytest.raises(testbed.InputError, match="--force"):
        testbed.receive(BENCH, capture, save=out)
    assert out.read_bytes() == b"notes"
    assert testbed.receive(BENCH, capture, save=out, force=True).complete
    assert testbed.receive(BENCH, capture, save=out).complete
    assert out.read_bytes() == b"light"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[:-1], "damaged"),
        (lambda data: b"", "damaged"),
        (lambda data: data.replace(b"[[0, ", b"[[1, "), "damaged"),
        (lambda data: data.replace(b'format": 1', b'format": 2'), "newer"),
    ],
)
def test_a_changed_partial_file_is_refused_and_kept(out, change, message):
    target, frames = Target(out, force=False, recordings=[]), [(Label.of(CONTENT), CONTENT, 0, [])]
    collected(frames, target).finish()
    (partial,) = target.partial_paths()
    partial.write_bytes(change(partial.read_bytes()))
    with pytest.raises(testbed.InputError, match=message):
        collected(frames, target)
    assert partial.exists()


def test_a_recording_says_what_it_holds(out):
    assert "a file of 5 bytes" in testbed.receive(BENCH, recorded(aired(b"light"))).warnings[0]
    test_frames = recorded(played(testbed.load_bench(BENCH, {"frames": 1})))
    result = testbed.receive(BENCH, test_frames, save=out)
    assert (result.complete, result.bytes, result.ber) == (False, None, 0)
    assert "test frames and no file" in result.warnings[0]
    assert not list(out.parent.iterdir())


def test_what_cannot_be_sent_is_refused(tmp_path, monkeypatch):
    source, wav = tmp_path / "in.wav", tmp_path / "tx.wav"
    source.write_bytes(b"light")
    tiny = testbed.load_bench("sim", {"frame.n_delay": 16, "frame.n_doppler": 16})
    for bench, path, options, message in [
        (BENCH, source, {"send": source}, "itself"),
        (BENCH, wav, {"send": tmp_path / "absent"}, "Cannot read"),
        (BENCH, wav, {"send": source, "frames": 2}, "Leave --frames out"),
        (tiny, wav, {"send": source}, "holds 8 bytes"),
    ]:
        with pytest.raises(testbed.InputError, match=message):
            testbed.transmit(bench, path, **options)
    monkeypatch.setattr(sending, "MAX_FILE_BYTES", 4)
    with pytest.raises(testbed.InputError, match="past the limit"):
        testbed.transmit(BENCH, wav, send=source)
    assert (list(tmp_path.iterdir()), source.read_bytes()) == ([source], b"light")


def test_the_commands(cli, tmp_path, out):
    def command(*words):
        done = cli(*words, "--json")
        return done.exit_code, done.json

    source, wav, cut = (tmp_path / name for name in ("in.bin", "tx.wav", "cut.wav"))
    source.write_bytes(CONTENT)
    status, sent = command("transmit", "audio", "--out", wav, "--send", source)
    assert (status, sent["bytes"], sent["frames_sent"]) == (0, len(CONTENT), 3)
    wavfile.write(cut, RATE_HZ, wavfile.read(wav)[1][: sample_of_frame(BENCH, 2.5)])
    status, result = command("receive", "audio", cut, "--save", out)
    assert (status, result["complete"], result["missing"]) == (
        1,
        False,
        [[2 * SHARE, len(CONTENT)]],
    )
    assert command("receive", "audio", wav, "--save", wav, "--force")[0] == 2
    status, result = command("receive", "audio", wav, "--save", out)
    assert (status, result["complete"], out.read_bytes()) == (0, True, CONTENT)


@pytest.mark.parametrize("n_bytes", [40_000, 41_472, 46_080, 200_000])
def test_packets_and_the_crc_cost_under_a_fifth_of_a_percent(n_bytes):
    assert PacketLayout(8 * n_bytes - 32).data_bytes > 0.998 * n_bytes


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 29), st.integers(1, 10))))
def test_the_ranges_are_those_of_a_mask(puts):
    pieces, mask = Pieces(Label.of(bytes(40))), np.zeros(42, int)
    for start, length in puts:
        pieces.put(start, bytes(length))
        mask[1:][start : start + length] = 1
    assert np.ravel(pieces.held).tolist() == np.flatnonzero(np.diff(mask)).tolist()
    assert sum(stop - start for start, stop in pieces.missing) == 40 - mask.sum()
    assert pieces.holds(5, 15) == mask[6:16].all()
