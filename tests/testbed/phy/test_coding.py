import hashlib
import itertools
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import testbed
from testbed.link.metrics import information_rate
from testbed.phy.constellations import MODULATIONS, SUREST, Constellation, soft_bits
from testbed.phy.fec import ldpc
from testbed.phy.fec.coding import (
    CODES,
    LDPC_CODES,
    LONG_RATES,
    FrameCoding,
    FrameDecoding,
    full_word_bits,
    long_code,
    needed_ngmi,
    payload_bits,
    word_places,
    words_in,
)
from testbed.phy.fec.long_codes import long_matrix

LONG_FRAME = (1024, 30, 12)


def random_bits(shape, seed=0):
    return np.random.default_rng(seed).integers(0, 2, shape, dtype=np.uint8)


def noisy(sent, snr_db):
    variance = 10 ** (-snr_db / 10)
    noise = np.random.default_rng(1).normal(0, (variance / 2) ** 0.5, 2 * sent.size).view(complex)
    return sent + noise, np.full(sent.size, variance)


def full_code(name):
    return words_in(name, full_word_bits(name)).code


def check_matrix(code):
    reads = [bits for layer in code.layers for bits in layer.T]
    starts = np.cumsum([0, *map(len, reads)])
    full = sparse.csr_matrix((np.ones(starts[-1], int), np.concatenate(reads), starts))
    return full[:, np.r_[: code.n_message, full.shape[1] - code.n_parity : full.shape[1]]]


@pytest.mark.parametrize("name", LDPC_CODES)
@pytest.mark.parametrize("n_bits", [300, None])
def test_words_meet_their_checks_and_no_two_checks_share_two_bits(name, n_bits):
    code = words_in(name, n_bits or full_word_bits(name)).code
    checks = check_matrix(code)
    assert not np.any(checks @ code.encode(random_bits((3, code.n_message))).T % 2)
    has_short_cycle = (name, n_bits) == ("2/3", None)  # The standard's: rows 3, 5, columns 0, 2.
    assert np.sum(sparse.triu(checks @ checks.T, 1).data > 1) == 81 * has_short_cycle


@pytest.mark.parametrize(("name", "n_blocks"), [("1/2", 86), ("2/3", 88), ("3/4", 85), ("5/6", 79)])
def test_the_standard_codes_have_their_size(name, n_blocks):
    code = full_code(name)
    above, below = map(int, name.split("/"))
    assert (code.n_bits, code.n_message) == (1944, 1944 * above // below)
    assert check_matrix(code).nnz == 81 * n_blocks


# Eb/N0 at which the `ldpc` package's decoder fails one word in 100: benchmarks/code_waterfall.py.
@pytest.mark.parametrize(
    ("name", "ebn0_db"), [("1/2", 1.43), ("2/3", 2.15), ("3/4", 2.74), ("5/6", 3.47)]
)
def test_the_waterfall_is_within_0_3_db_of_an_independent_decoders(name, ebn0_db):
    code, bpsk = full_code(name), Constellation.named("bpsk")
    messages = random_bits((400, code.n_message))
    sent = bpsk.modulate(code.encode(messages).ravel())

    def word_error_rate(offset_db):
        snr_db = ebn0_db + offset_db + 10 * np.log10(code.n_message / code.n_bits)
        soft = soft_bits(bpsk, *noisy(sent, snr_db)).reshape(len(messages), -1)
        return np.any((code.decode(soft)[0][:, : code.n_message] < 0) != messages, axis=1).mean()

    assert word_error_rate(0.3) < 0.01 < word_error_rate(-0.3)


@settings(max_examples=12)
@given(st.sampled_from(LONG_RATES), st.integers(1944, 6000) | st.integers(6000, 140_000))
def test_a_long_code_has_no_4_cycle_and_its_words_meet_their_checks(rate, n_bits):
    code = words_in(long_code(rate), n_bits).code
    checks = check_matrix(code)
    assert not np.any(checks @ code.encode(random_bits((2, code.n_message))).T % 2)
    assert sparse.triu(checks @ checks.T, 1).max() == 1
    assert checks.sum(axis=0)[0, : code.n_message].min() >= 3


def test_long_codes_fill_a_frame_at_their_rate_and_are_sized_without_a_matrix():
    built = long_matrix.cache_info()
    for rate, n_bits in itertools.product(LONG_RATES, (62_501, 65_537, 399_999, 5_000_011)):
        name = long_code(rate)
        assert payload_bits(name, n_bits) / n_bits == pytest.approx(rate, abs=0.001)
        assert rate < needed_ngmi(name, n_bits) < min(rate + 0.075, 0.99)
    assert long_matrix.cache_info() == built


def test_a_long_word_passes_0_016_above_its_rate_and_is_soon_given_up_below_it(monkeypatch):
    code, updates, update = words_in("long-0.9", 60_000).code, [], ldpc._update
    monkeypatch.setattr(ldpc, "_update", lambda *arrays: updates.append(update(*arrays)))
    for mean, ngmi, passes in ((8.1, 0.916, True), (7.3, 0.89, False)):
        soft = np.random.default_rng(0).normal(mean, (2 * mean) ** 0.5, (4, code.n_bits))
        assert 1 - np.log2(1 + np.exp(-soft)).mean() == pytest.approx(ngmi, abs=0.003)
        updates.clear()
        assert code.decode(soft.astype(np.float32))[1].tolist() == [passes] * 4
    assert len(updates) <= 15 * len(code.layers)


def test_a_short_frame_needs_more_and_a_wrong_question_is_refused():
    for name in ("long-0.7", "3/4"):
        assert needed_ngmi(name, 500) > needed_ngmi(name, 1500) > needed_ngmi(name, 50_000)
    with pytest.raises(ValueError, match="no threshold"):
        needed_ngmi("crc", 50_000)
    with pytest.raises(ValueError, match="steps of"):
        long_code(0.872)


def test_sure_bits_stay_right_while_the_checks_change_their_minds():
    code = full_code("1/2")
    ratios = np.full((code.n_bits, 1), np.exp(20), np.float32)
    messages = [np.ones((*layer.shape, 1), np.float32) for layer in code.layers]
    for doubting in (False, False, True):
        for layer, from_checks in zip(code.layers, messages, strict=True):
            if doubting:
                ratios[code.n_message :] = 1
                from_checks[layer >= code.n_message] = 1
            ldpc._update(ratios, layer, from_checks)
    assert np.log(ratios[: code.n_message]) == pytest.approx(20, abs=0.1)


def test_a_failed_word_keeps_the_bits_that_it_came_with():
    coding, _, soft = bpsk_frame("5/6", 4)
    decoding, heard = FrameDecoding(coding, 3, soft), (soft * coding.signs(3))[coding.places] < 0
    messages = heard[:, : coding.words.code.n_message].ravel()
    assert not decoding.is_valid
    assert np.array_equal(decoding.payload().bits, messages[: coding.payload_bits])


@settings(max_examples=40)
@given(
    st.sampled_from([*CODES, "long-0.33", "long-0.745", "long-0.98"]),
    st.tuples(st.integers(200, 700), st.integers(1, 9), st.integers(1, 12)),
    st.integers(0, 2**22 - 1),
)
def test_any_frame_size_comes_back(name, shape, number):
    coding = FrameCoding(name, shape)
    payload = random_bits(coding.payload_bits)
    soft = 5 - 10 * coding.encode(payload, number).astype(np.float32)
    decoded = coding.decode(soft, number)
    assert (len(soft), len(payload) > 0) == (np.prod(shape), True)
    assert np.array_equal(decoded.bits, payload)
    assert decoded.is_intact is (None if name == "none" else True)


@pytest.mark.parametrize("name", LDPC_CODES)
def test_a_long_frame_keeps_its_codes_rate(name):
    above, _, below = name.partition("/")
    for n_bits in (200_003, 307_200, 368_640):
        rate = payload_bits(name, n_bits) / n_bits
        assert rate == pytest.approx(float(above) / float(below or 1), abs=0.006)


@settings(max_examples=40)
@given(st.tuples(st.integers(2, 128), st.integers(1, 30), st.integers(1, 12)), st.integers(1, 64))
def test_every_word_gets_its_share_of_each_row_and_of_each_level_of_each_column(shape, n_words):
    word_bits = int(np.prod(shape)) // n_words
    places = word_places(shape, n_words, word_bits)
    assert len(np.unique(places)) == n_words * word_bits
    rows, columns, levels = np.unravel_index(places, shape)
    for groups in (rows, levels, columns * shape[2] + levels):
        counts = np.array([np.bincount(word, minlength=np.prod(shape)) for word in groups])
        assert np.ptp(counts, axis=0).max() <= 2


@pytest.mark.parametrize(("name", "fault"), [("0.97", "row"), ("5/6", "column")])
def test_a_spoilt_row_or_a_shifted_column_is_mended(name, fault):
    coding, constellation = FrameCoding(name, LONG_FRAME), Constellation(12)
    payload = random_bits(coding.payload_bits)
    symbols, variances = noisy(constellation.modulate(coding.encode(payload, 0)), 41)
    grid = symbols.reshape(LONG_FRAME[:2])
    if fault == "row":
        grid[7] += 3 * constellation.spacing * np.exp(1j * np.arange(30))
    else:
        grid[:, 7] += constellation.spacing
    assert coding.decode(soft_bits(constellation, symbols, variances), 0).is_intact


def bpsk_frame(name, mean):
    """With honest soft bits of that mean, and filler at the frame's end."""
    coding = FrameCoding(name, (1999, 5, 5))
    signs = 1 - 2.0 * coding.encode(random_bits(coding.payload_bits), 3)
    soft = np.random.default_rng(2).normal(mean * signs, (2 * mean) ** 0.5).astype(np.float32)
    return coding, signs, soft


def test_valid_words_and_the_filler_are_sure_to_a_turbo_loop():
    coding, signs, soft = bpsk_frame("3/4", 8)
    decoding = FrameDecoding(coding, 3, soft)
    assert coding.words.count * coding.words.code.n_bits < coding.n_bits
    assert decoding.is_valid
    assert np.array_equal(decoding.posterior, SUREST * signs)
    assert not FrameDecoding(FrameCoding("crc", (1999, 5, 5)), 3, soft).may_improve


def test_better_soft_bits_mend_the_failed_words_and_leave_the_valid_ones():
    coding, _, soft = bpsk_frame("3/4", 8)
    first, second = coding.places[:2]
    spoilt = [
        np.where(np.isin(np.arange(len(soft)), word[::3]), -soft, soft) for word in (first, second)
    ]
    decoding = FrameDecoding(coding, 3, spoilt[0])
    assert decoding.may_improve
    decoding.hear(spoilt[1])
    assert decoding.payload().is_intact


def test_failed_words_give_honest_extrinsic_values_that_do_not_echo_the_input():
    coding, signs, soft = bpsk_frame("3/4", 4)
    decoding = FrameDecoding(coding, 3, soft)
    extrinsic = np.where(
        np.isin(np.arange(len(soft)), coding.places), decoding.posterior - soft, SUREST * signs
    )
    assert not decoding.is_valid
    foretold = np.mean(1 / (1 + np.exp(np.abs(extrinsic))))
    assert np.mean(extrinsic * signs < 0) == pytest.approx(foretold, rel=0.05)
    assert np.mean((soft + extrinsic) * signs < 0) < 0.9 * np.mean(soft * signs < 0)
    assert abs(np.corrcoef(extrinsic * signs, soft * signs)[0, 1]) < 0.03


def test_the_crc_frame_is_as_documented_and_any_wrong_bit_shows():
    coding = FrameCoding("crc", (13, 1, 8))
    sent = coding.encode(np.unpackbits(np.frombuffer(b"123456789", np.uint8)), 5)
    scrambling = np.frombuffer(hashlib.shake_256(b"vlc-testbed scrambling 5").digest(13), np.uint8)
    assert (np.packbits(sent) ^ scrambling).tobytes() == b"123456789\x26\x39\xf4\xcb"
    for wrong in np.eye(len(sent), dtype=np.uint8):
        assert coding.decode(1 - 2 * (sent ^ wrong).astype(np.float32), 5).is_intact is False


def test_the_bits_on_the_air_stay_as_released():
    def checksum(name):
        coding = FrameCoding(name, (512, 30, 5))
        payload = (np.arange(coding.payload_bits) % 7 == 0).view(np.uint8)
        return zlib.crc32(coding.encode(payload, 1).tobytes())

    released = "64a83012 bb346e43 75b83fa6 71d2a93b 61723c12 cf52ce72 6ef7771c 224ab29b"
    assert [f"{checksum(name):08x}" for name in LDPC_CODES] == released.split()


@pytest.mark.parametrize(
    ("name", "shape", "digest"),
    [
        ("long-0.33", (100, 10, 2), "b63e86ecdd51152d"),
        ("long-0.5", (50, 10, 2), "5191a259274f82dd"),
        ("long-0.665", (512, 30, 2), "7922758cb0c955f6"),
        ("long-0.87", (512, 30, 9), "180aacd0d0c011bf"),
        ("long-0.9", (100, 10, 2), "72ab85cb3ee3d834"),
        ("long-0.95", (400, 30, 4), "3ac5a7b84f383a18"),
        ("long-0.98", (512, 30, 5), "158888c9e4acd54f"),
    ],
)
def test_the_long_codes_bits_on_the_air_stay_fixed(name, shape, digest):
    coding = FrameCoding(name, shape)
    payload = (np.arange(coding.payload_bits) % 7 == 0).view(np.uint8)
    assert hashlib.sha256(coding.encode(payload, 1).tobytes()).hexdigest()[:16] == digest


@pytest.mark.parametrize("modulation", MODULATIONS)
def test_soft_bits_equal_a_search_over_all_points(modulation):
    constellation = Constellation.named(modulation)
    labels = np.array(list(itertools.product((0, 1), repeat=constellation.bits_per_symbol)), "u1")
    symbols, variances = noisy(np.zeros(50), -3)
    variances *= np.linspace(0.01, 1, 50)
    costs = np.abs(symbols[:, None] - constellation.modulate(labels)) ** 2 / variances[:, None]
    wanted = [costs[:, bit == 1].min(axis=1) - costs[:, bit == 0].min(axis=1) for bit in labels.T]
    soft = soft_bits(constellation, symbols, variances)
    assert soft == pytest.approx(np.clip(wanted, -SUREST, SUREST).T.ravel(), abs=1e-4)


def test_qpsk_carries_one_bit_at_the_textbooks_snr():
    qpsk = Constellation.named("qpsk")
    sent = qpsk.modulate(random_bits(200_000))
    symbols, variances = noisy(sent, 0.187)
    assert information_rate(qpsk, symbols, variances, sent) == pytest.approx(1, abs=0.01)
    assert information_rate(qpsk, symbols, variances / 10, sent) < 0.5


@pytest.mark.parametrize("name", [*LDPC_CODES, "long-0.5", "long-0.75", "long-0.93"])
def test_a_code_works_at_its_needed_ngmi_and_fails_2_db_below(name):
    coding, constellation = FrameCoding(name, (400, 30, 6)), Constellation(6)
    sent = constellation.modulate(coding.encode(random_bits(coding.payload_bits), 0))
    needed = 6 * needed_ngmi(name, coding.n_bits)
    snr_db = next(
        snr_db
        for snr_db in np.arange(9, 25, 0.2)
        if information_rate(constellation, *noisy(sent, snr_db), sent) >= needed
    )
    for offset_db, is_intact in ((0, True), (-2, False)):
        soft = soft_bits(constellation, *noisy(sent, snr_db + offset_db))
        assert coding.decode(soft, 0).is_intact is is_intact


def test_the_key_takes_numbers_and_names_what_it_cannot_take():
    assert testbed.load_bench("sim", {"frame.code": 0.95}).frame.code == "0.95"
    with pytest.raises(testbed.InputError, match="choose from none, crc, 1/2"):
        testbed.load_bench("sim", {"frame.code": "7/8"})
    assert testbed.load_bench("sim", {"frame.code": "Long-0.90"}).frame.code == "long-0.9"
    for wrong in ("long-0.872", "long-0.985", "long-", "long-nan"):
        with pytest.raises(testbed.InputError, match=r"from 0\.33 to 0\.98 in steps of 0\.005"):
            testbed.load_bench("sim", {"frame.code": wrong})
    tiny = {"frame.n_delay": 16, "frame.n_doppler": 12, "frame.code": "1/2"}
    with pytest.raises(testbed.InputError, match="32 bits is too small"):
        testbed.load_bench("sim", tiny)


def test_each_code_has_its_own_fingerprint():
    frames = [testbed.load_bench("sim", {"frame.code": name}).frame for name in CODES]
    assert len({frame.fingerprint for frame in frames}) == len(CODES)
