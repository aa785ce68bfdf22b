"""Oscilloscopes' own binary files. Each size in a header is checked before it is used.

RigolWFM 1.6 is not used. Without a word it shortens a cut ISF file, misreads unsigned and float
ones, drops further curves and channels, and takes spectra and segments for one record against time.
"""

import re
from collections.abc import Callable

import numpy as np

from drivers.base.errors import InputError
from drivers.files.recording import (
    Choices,
    RawChannel,
    Recording,
    complex_error,
    middles,
    rate_of,
    recording_of,
)
from drivers.files.source import HEAD_BYTES, SourceFile
from drivers.files.spool import transformed
from drivers.files.wavedesc import WAVEDESC_BYTES, Wavedesc

# By version: where a Tektronix WFM header has its vertical scale, time step and curve offsets.
_WFM_OFFSETS = {b"1": (166, 478, 804), b"2": (168, 480, 806), b"3": (168, 488, 822)}
_WFM_TYPES = ("i2", "i4", "u4", "u8", "f4", "f8", "u1", "i1")
_WFM_VECTOR = 2  # The data type of an analogue waveform.
_WFM_META = b"tekmeta!"  # Opens the settings after the curve. Only they tell I/Q pairs.
_TRC_COMPLEX = 5  # A record type.
_ISF_CURVE = re.compile(rb":?CURVE?\s+#([1-9])", re.I)
_ISF_TYPES = {"RI": "i", "RP": "u", "FP": "f"}
_BIN_ANALOGUE = (1, 2, 3)  # Buffers of normal, highest and lowest values.
_BIN_HERTZ = 6  # The unit of x in a spectrum.
_MOST_BIN_PARTS = 1000  # Waveforms or buffers. A larger count is taken for damage.


def scope_reader(head: bytes) -> Callable[[SourceFile, Choices], Recording] | None:
    """The reader for a file that begins so."""
    if re.match(rb"(AG|RG)\d\d[^\0]{0,12}\0", head):
        return _read_bin
    if re.match(rb"(\x0f\x0f|\xf0\xf0):?WFM#00[123]", head):
        return _read_wfm
    if b"WAVEDESC" in head[:64]:
        return _read_trc
    if re.match(rb"\s*:?(WFM|BYT_N|NR_P)", head, re.I) and re.search(rb"(?i)BYT_N", head[:1024]):
        return _read_isf
    return None


def _refuse(source: SourceFile, what: str) -> InputError:
    return InputError(
        f"{source.path} holds {what}, not one record of volts against time. "
        "Save a single acquisition of an analogue channel, or export it as CSV."
    )


def _text(data: bytes) -> str:
    return re.sub(r"[^ -~]", "", data.split(b"\0")[0].decode("latin-1")).strip()


def _read_bin(source: SourceFile, choices: Choices) -> Recording:
    """Keysight's layout, which Rigol shares. Version 3 has 64-bit sizes."""
    size_code, offset = ("q", 16) if source.bytes_at(2, 2) == b"03" else ("i", 12)
    (n_waveforms,) = source.fields(offset - 4, "<i")
    traces, intervals_s, segments = [], set(), set()
    if not 0 < n_waveforms <= _MOST_BIN_PARTS:
        raise source.damaged(f"its header claims {n_waveforms} waveforms")
    for _ in range(n_waveforms):
        header_size, _, n_buffers, n_points, interval_s, x_unit = source.fields(
            offset, "<4i16xd8xi"
        )
        if header_size < 128 or not 0 < n_buffers <= _MOST_BIN_PARTS:
            raise source.damaged("a waveform's header is not one")
        name = _text(source.bytes_at(offset + 112, 16))
        segment = source.fields(offset + 136, "<I")[0] if header_size >= 140 else 0
        offset += header_size
        buffers = []
        for _ in range(n_buffers):
            header_size, kind, width, size = source.fields(offset, "<ihh" + size_code)
            if header_size < 12:
                raise source.damaged("a buffer's header is not one")
            source.check_holds(offset + header_size, size)
            if kind in _BIN_ANALOGUE and width == 4 and x_unit != _BIN_HERTZ:
                source.check_holds(offset + header_size, 4 * n_points)
                if size < 4 * n_points:
                    raise source.damaged(f"{n_points} samples cannot fit in {size} bytes")
                source.check_used(4 * n_points, size)
                buffers.append(source.array(offset + header_size, n_points, "<f4"))
            offset += header_size + size
        if buffers:
            with np.errstate(all="ignore"):  # Peak detection gives two: their middle is the signal.
                middle = transformed(lambda *each: np.mean(each, axis=0), *buffers)
            traces.append(RawChannel(name, middle))
            intervals_s.add(interval_s)
            segments.add(segment)
    source.check_used(offset, source.size)
    if len(segments) > 1 and len({trace.name for trace in traces}) < len(traces):
        raise _refuse(source, f"{len(segments)} segments")
    if len(intervals_s) > 1:
        raise _refuse(source, "waveforms at different rates")
    rate_hz = rate_of(max(intervals_s, default=0))
    return recording_of(source.path, "Keysight or Rigol BIN", traces, rate_hz, choices)


def _read_wfm(source: SourceFile, choices: Choices) -> Recording:
    head = source.bytes_at(0, 10)
    order = "<" if head[0] == 0x0F else ">"
    version = head[head.index(b"#") + 3 :][:1]
    vertical, horizontal, curve = _WFM_OFFSETS[version]
    width, buffer = source.fields(15, order + "Bi")
    if extra_frames := source.fields(72, order + "I")[0]:
        raise _refuse(source, f"{extra_frames + 1} FastFrame segments")
    if source.fields(122, order + "i")[0] != _WFM_VECTOR:
        raise _refuse(source, "a digital, IQ or histogram waveform")
    gain, offset, code = source.fields(vertical, order + "dd56xI")
    if code >= len(_WFM_TYPES) or int(_WFM_TYPES[code][1]) != width:
        raise source.damaged("its sample type is unknown")
    if _text(source.bytes_at(horizontal + 20, 20)).lower() == "hz":
        raise _refuse(source, "a spectrum")
    start, stop, *ends = source.fields(curve, order + "4I")
    end = buffer + max(stop, *ends)
    source.check_holds(end, 0)
    after = source.bytes_at(end, min(source.size - end, HEAD_BYTES))
    if _WFM_META not in after:
        source.check_used(end, source.size)
    elif re.search(rb"\0IQ_[a-z]{3}", after):
        raise complex_error(source.path)
    raw = source.array(buffer + start, (stop - start) // width, order + _WFM_TYPES[code])
    rate_hz = rate_of(source.fields(horizontal, order + "d")[0])
    traces = [RawChannel("", raw, gain, offset)]
    return recording_of(source.path, "Tektronix WFM", traces, rate_hz, choices)


def _read_trc(source: SourceFile, choices: Choices) -> Recording:
    start = source.head().index(b"WAVEDESC")
    found = Wavedesc.parse(source.bytes_at(start, WAVEDESC_BYTES))
    if found is None:
        raise InputError(f"{source.path} has a LeCroy template other than 2.x. Export it as CSV.")
    if found.n_segments > 1:
        raise _refuse(source, f"a sequence of {found.n_segments} segments")
    if source.fields(start + 316, found.dtype[0] + "H")[0] == _TRC_COMPLEX:
        raise complex_error(source.path)
    if found.is_spectrum:
        raise _refuse(source, "a spectrum")
    if min(found.block_bytes) < 0:
        raise source.damaged("it gives a negative size")
    start += sum(found.block_bytes)
    source.check_holds(start, found.n_bytes)
    raw = source.array(start, found.n_points, found.dtype)
    source.check_used(start + raw.nbytes, source.size)
    traces = [RawChannel("", raw, found.gain, -found.offset)]
    return recording_of(source.path, "LeCroy TRC", traces, rate_of(found.interval_s), choices)


def _read_isf(source: SourceFile, choices: Choices) -> Recording:
    """One preamble and curve for each channel, end to end."""
    traces, rates_hz, offset = [], set(), 0
    while source.size - offset > 8:  # A line end may follow the last curve.
        trace, rate_hz, offset = _isf_curve(source, offset)
        traces.append(trace)
        rates_hz.add(rate_hz)
    if len(rates_hz) != 1:
        raise _refuse(source, "no curve, or curves at different rates")
    return recording_of(source.path, "Tektronix ISF", traces, rates_hz.pop(), choices)


def _isf_curve(source: SourceFile, offset: int) -> tuple[RawChannel, float | None, int]:
    head = source.bytes_at(offset, min(source.size - offset, 4096))
    curve = _ISF_CURVE.search(head)
    if curve is None:
        raise source.damaged("it is cut short, or has no binary :CURVE block")
    preamble = head[: curve.start()].decode("latin-1")

    def field(key: str, default: str = "") -> str:
        """Keys come long or short, as XINCR or XIN."""
        match = re.search(rf'(?:^|[;:])\s*{key}\w*\s+("[^"]*"|[^;]*)', preamble, re.I)
        return match[1].strip('" ') if match else default

    start = curve.end() + int(curve[1])
    try:
        size, width = int(head[curve.end() : start]), int(field("BYT_N"))
        order = "<" if field("BYT_O").upper() == "LSB" else ">"
        dtype = np.dtype(f"{order}{_ISF_TYPES[field('BN_F', 'RI').upper()]}{width}")
        n_points = int(field("NR_P", str(size // width)))
        gain, interval_s = float(field("YMU")), float(field("XIN", "0"))
        zero_v = float(field("YZE", "0")) - gain * float(field("YOF", "0"))
    except (ValueError, KeyError, TypeError, ZeroDivisionError) as error:
        raise source.damaged("its preamble lacks a usable sample type or scale") from error
    if field("XUN").lower() == "hz":
        raise _refuse(source, "a spectrum")
    if field("PT_F", "Y").upper()[:3] not in ("Y", "ENV"):
        raise _refuse(source, f"pairs of values ({field('PT_F')!r:.20}), as a complex signal has")
    source.check_holds(offset + start, max(size, n_points * width))
    is_envelope = field("PT_F").upper().startswith("ENV")
    source.check_used(n_points * width * (1 + is_envelope), size)
    raw = source.array(offset + start, size // width, dtype)
    if is_envelope:  # Pairs of lowest and highest values.
        raw, interval_s = middles(raw), 2 * interval_s
    trace = RawChannel(_text(field("WFI").split(",")[0].encode()), raw, gain, zero_v)
    return trace, rate_of(interval_s), offset + start + size
