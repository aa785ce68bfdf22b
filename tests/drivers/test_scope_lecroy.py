import os
import socket
import struct
from pathlib import Path

import numpy as np
import pytest

from drivers.base.errors import InputError, InstrumentError
from drivers.instruments.contracts import Scope, Timebase
from drivers.instruments.lookup import InstrumentSettings, connect, reconnect
from drivers.safety.device_keys import address_keys
from drivers.visa.scopes.lecroy import LecroyScope
from drivers.visa.scpi import block
from drivers.visa.vicp import VicpConnection
from tests.drivers.scope_steps import sets
from tests.sim_backend.sockets import build
from tests.transcripts import transcript

CLEAN = [("CMR?", "0"), ("EXR?", "0")]
CODES = np.array([0x0A0A, -16, 10, 30_000], "<i2")
# By their places in the template LECROY_2_3.
FIELDS = {
    "is_word": (32, "h", 1),
    "order": (34, "h", 1),
    "n_points": (116, "i", 4),
    "n_on_screen": (120, "i", 2),
    "first_valid": (124, "i", 0),
    "last_valid": (128, "i", 3),
    "first": (132, "i", 0),
    "sparsing": (136, "i", 1),
    "n_segments": (144, "i", 1),
    "gain": (156, "f", 1e-4),
    "offset": (160, "f", -1.5),
    "top": (164, "f", 29_000),
    "bottom": (168, "f", -29_256),
    "interval": (176, "f", 4e-10),
}


def scope(link):
    return LecroyScope(link, "LECROY,HDO4022,LCRY1,9.1.0")


def vbs(path, value, reply=None):
    steps = [(f"VBS 'app.Acquisition.{path} = {value}'", None)]
    return [*steps, (f"VBS? 'return = app.Acquisition.{path}'", reply or value.strip('"'))]


def described(**changes):
    data = bytearray(b"WAVEDESC".ljust(16, b"\0") + b"LECROY_2_3".ljust(330, b"\0"))
    for name, (place, form, value) in FIELDS.items():
        struct.pack_into(f"<{form}", data, place, changes.get(name, value))
    return "C1:WF? DESC", b"DESC," + block(bytes(data)) + b"\n"


def points(data):
    return "C1:WF? DAT1", b"DAT1," + block(data) + b"\n"


def test_prepare_a_range_and_the_external_trigger():
    with transcript(
        *sets("CHDR OFF"),
        *[(each, None) for each in ("*CLS", "CFMT DEF9,WORD,BIN", "CORD LO")],
        ("WFSU SP,0,NP,0,FP,0,SN,0", None),
        *vbs("Horizontal.SampleMode", '"RealTime"'),
        *vbs("Horizontal.Maximize", '"FixedSampleRate"'),
        *sets("C1:TRA ON", "C1:CPL D50", "C1:ATTN 1"),
        *vbs("C1.Invert", "0"),
        *vbs("C1.BandwidthLimit", '"Full"'),
        *vbs("C1.AverageSweeps", "1"),
        *vbs("C1.EnhanceResType", '"None"'),
        *vbs("C1.InterpolateType", '"Linear"'),
        *vbs("C1.VerScaleVariable", "-1"),
        *sets("C2:TRA OFF"),
        *CLEAN,
        *sets(("C1:VDIV 0.2", "200E-3"), ("C1:OFST -1", "-1.00E+00 V")),
        *CLEAN,
        *sets(("TRSE EDGE,SR,EX10,HT,OFF", "EDGE,SR,EX10,HT,TI,HV,50E-9 S"), "EX10:TRSL POS"),
        *sets(("EX10:TRLV 1", "1.00E+00 V")),
        *CLEAN,
    ) as link:
        driver = scope(link)
        driver.prepare({1: 50})
        assert driver.set_range(1, 0.2, 1.8) == pytest.approx((0.2, 1.8))
        driver.set_trigger("external", 1)


def test_a_rate_that_it_lowered_leads_to_the_next():
    def timebase(rate, found):
        rate = (f"VBS 'app.Acquisition.Horizontal.SampleRate = {rate}'", None)
        asked = ("VBS? 'return = app.Acquisition.Horizontal.SamplingRate'", found)
        return [rate, *sets(("TDIV 0.0001", "100E-6")), rate, asked, *CLEAN]

    with transcript(*timebase(250000000, "200000000"), *timebase(500000000, "500000000")) as link:
        found = scope(link).set_timebase(230e6, 0.9e-3)
    assert found == Timebase(sample_rate_hz=500e6, n_points=500_000)


def test_it_forces_the_trigger_only_once_armed_and_reports_an_error():
    with (
        transcript(
            *[("TRMD STOP", None), ("*OPC?", "1"), ("INR?", "8193"), ("TRMD SINGLE", None)],
            *[("INR?", "0"), ("INR?", "8192"), ("FRTR", None), ("INR?", "0"), ("INR?", "1")],
            *[("CMR?", "0"), ("EXR?", "22")],
        ) as link,
        pytest.raises(InstrumentError, match="error 22 in its register EXR"),
    ):
        scope(link).acquire()


def test_a_record_is_scaled_by_its_descriptor_and_clips_at_the_grid():
    with transcript(described(first_valid=1), points(CODES.tobytes()), *CLEAN) as link:
        record = scope(link).read(1)
    assert record.volts == pytest.approx(1.5 + 1e-4 * CODES[1:])
    assert record.sample_rate_hz == 2.5e9
    assert record.rails == pytest.approx((-1.4256, 4.4))


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        ({"sparsing": 10}, "only some"),
        ({"first": 100}, "only some"),
        ({"n_on_screen": 500}, "only some"),
        ({"last_valid": -1}, "only some"),
        ({"is_word": 0}, "not plain"),
        ({"order": 0}, "not plain"),
        ({"n_segments": 20}, "not plain"),
    ],
)
def test_a_thinned_cut_or_segmented_record_is_refused(odd, message):
    with transcript(described(**odd)) as link, pytest.raises(InstrumentError, match=message):
        scope(link).read(1)


def test_a_short_record_is_an_error():
    with (
        transcript(described(), points(bytes(6))) as link,
        pytest.raises(InstrumentError, match="3 of 4 points"),
    ):
        scope(link).read(1)


def test_a_real_waverunners_record():
    path = Path(os.environ.get("VLC_TESTBED_EXTERNAL", ""), "data/scope_exports/lecroy_wr64xi.trc")
    if not path.is_file():
        pytest.skip("needs VLC_TESTBED_EXTERNAL")
    descriptor, data = path.read_bytes()[11:357], path.read_bytes()[357:]
    with transcript(
        ("C1:WF? DESC", b"DESC," + block(descriptor) + b"\n"), points(data), *CLEAN
    ) as link:
        record = scope(link).read(1)
    assert (len(record.volts), record.sample_rate_hz) == (502, 1e9)
    assert record.rails == pytest.approx((-3, 5), abs=0.04)  # 1 V a division, around 1 V.


def test_vicp_byte_for_byte():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        link = VicpConnection(f"VICP::127.0.0.1,{listener.getsockname()[1]}", 5)
        link.open()
        with listener.accept()[0] as peer:
            link.write("*IDN?")
            assert peer.recv(99) == b"\x81\x01\x01\x00\x00\x00\x00\x06*IDN?\n"
            peer.sendall(b"\x80\x01\x01\x00\x00\x00\x00\x03LEC\x88\x01\x01\x00\x00\x00\x00\x011")
            peer.sendall(b"\x80\x01\x01\x00\x00\x00\x00\x00\x81\x01\x01\x00\x00\x00\x00\x04ROY\n")
            assert link.read_line() == "LECROY"
            peer.sendall(b"HTTP/1.1 400\n")
            with pytest.raises(InstrumentError, match="not VICP"):
                link.read_line()
        link.close()


def test_it_is_the_same_unit_once_its_headers_are_off():
    with build(scope="HDO6104") as bench:
        where = InstrumentSettings(address=bench.scope_address)
        driver = connect(Scope, where, timeout_s=10, library="py")
        driver.prepare({1: 1e6})
        for _ in range(256):  # The sequence number goes round.
            driver.connection.query("*OPC?")
        reconnect(driver)
        driver.connection.close()
    assert driver.identity.startswith("LECROY,HDO6104")


@pytest.mark.parametrize("address", ["VICP::", "VICP::127.0.0.1,0::INSTR", "VICP::127.0.0.1::1861"])
def test_a_mistaken_address_is_refused(address):
    with pytest.raises(InputError, match="not a VICP address"):
        VicpConnection(address, 1)


def test_a_scope_is_held_whichever_way_it_is_reached():
    assert address_keys("VICP::127.0.0.1,7::INSTR") == address_keys("TCPIP::127.0.0.1,7::INSTR")
