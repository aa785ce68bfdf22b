import math

import pytest

from drivers.base.errors import InputError, InstrumentError
from drivers.visa import scpi
from tests.transcripts import transcript


@pytest.mark.parametrize("clean", ['+0,"No error"', '0,"No error"', "+0, No error", "0"])
def test_every_makers_clean_reply_ends_the_queue(clean):
    with transcript(("SYST:ERR?", '-113,"Undefined header"'), ("SYST:ERR?", clean)) as link:
        assert scpi.drain_errors(link, "SYST:ERR?") == ['-113,"Undefined header"']


def test_raising_empties_the_queue_and_names_the_first_errors():
    replies = [*(f'-10{n},"Bad"' for n in range(5)), '0,"No error"']
    with (
        transcript(*((":SYST:ERR?", reply) for reply in replies)) as link,
        pytest.raises(InstrumentError, match=r'-100,"Bad"; -101,"Bad"; -102,"Bad" and 2 more'),
    ):
        scpi.raise_queued_errors(link, ":SYST:ERR?")


@pytest.mark.parametrize("reply", ['-350,"Queue overflow"', "0.5", ""])
def test_a_queue_that_never_ends_is_given_up(reply):
    with (
        transcript(*[("SYST:ERR?", reply)] * 70) as link,
        pytest.raises(InstrumentError, match="keeps answering"),
    ):
        scpi.drain_errors(link, "SYST:ERR?")


def test_a_strange_reply_is_not_taken_for_off():
    with (
        transcript(("OUTP1?", '+0,"No error"')) as link,
        pytest.raises(InstrumentError, match="not with on or off"),
    ):
        scpi.query_state(link, "OUTP1?")


def test_a_block_counts_bytes():
    assert scpi.block(b"\n\x00") == b"#12\n\x00"
    assert scpi.block(bytes(16384))[:7] == b"#516384"


def test_a_setpoint_on_a_step_stays_and_one_below_it_drops():
    for n in range(1, 5101):
        assert scpi.setpoint(n / 1000, step=0.001, maximum=5.1, unit="A") == n / 1000
        assert scpi.setpoint(n / 1000 - 1e-6, step=0.001, maximum=5.1, unit="A") == (n - 1) / 1000


@pytest.mark.parametrize("value", [-0.01, 31.01, math.nan, math.inf])
def test_a_setpoint_out_of_range_is_refused(value):
    with pytest.raises(InputError, match="0 to 31 V"):
        scpi.setpoint(value, step=0.01, maximum=31, unit="V")


@pytest.mark.parametrize(
    ("reply", "data"),
    [
        (b"#13a\nb\n", b"a\nb"),
        (b"#9000000002##\n", b"##"),
        (b"DAT2,#11x\n", b"x"),
        (b"\nDAT2,#11x\n", b"x"),
        (b"#10\n", b""),
    ],
)
def test_a_block_is_read_with_its_line_feed(reply, data):
    room = bytearray(4)
    with transcript(("D?", reply)) as link:
        assert room[: scpi.query_block_into(link, "D?", memoryview(room))] == data


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (b"#9999999999", "999999999 bytes, but 4 were due"),
        (b"#0", "bad header"),
        (b"#2-1", "bad header"),
        (b"+0\n", "not a block"),
        (b"x" * 65, "not a block"),
        (b"#12abc", "does not end where"),
        (b"#14ab\n", "did not answer"),
    ],
)
def test_a_bad_block_is_an_error_that_needs_a_new_connection(reply, message):
    with transcript(("D?", reply)) as link, pytest.raises(InstrumentError, match=message):
        scpi.query_block_into(link, "D?", memoryview(bytearray(4)))
    assert not link.is_sound
