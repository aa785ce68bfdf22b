"""What the name of a column, a variable or a setting says: a unit, a time, a rate or I/Q pairs."""

import logging
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from drivers.base.arrays import TINY
from drivers.files.recording import Choices, complex_error

_SI_PREFIXES = {
    **{"p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "": 1.0},
    **{"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "nano": 1e-9, "micro": 1e-6, "milli": 1e-3},
}
_PREFIX = "((?i:nano|micro|milli)|[pnuµμmkKMG]?)"
SECONDS = r"(?i:s|secs?|se[ckg][ou]nd\w*)|[сС]|秒"  # noqa: RUF001
VOLTS = r"(?i:v|volt(?:s|ios?)?)|В"  # noqa: RUF001
_HERTZ = r"(?i:hz|sa?/s|sps|samples/s)"
RATE_UNIT = re.compile(f"{_PREFIX}(?:{_HERTZ}|{SECONDS})")
_SPELLINGS = {"毫": "m", "微": "u", "纳": "n", "伏": "V", "Vdc": "V", "VDC": "V"}
_CYRILLIC = {"мк": "u", "м": "m", "н": "n"}
_TIME = re.compile(
    r"(?<![^\W_])(times?|timestamps?|zeit|temps|tiempo|tempo|tijd|tid|czas|čas|aika|время)"
    r"(?![^\W_])|时间|時間|시간|^(t|x|x.axis|x.value)(\[\d\])?$",
    re.I,
)
_INDEX = re.compile(r"\b(sequence|index|idx)\b|^(n|no\.?|nr\.?|#|samples?|points?)$", re.I)
_IN_PHASE = re.compile(r"(i|re|real|inphase)(data|part|values?|samples?)?")
_QUADRATURE = re.compile(r"(q|im|imag(inary)?|quadrature)(data|part|values?|samples?)?")
_IQ_KEY = re.compile(r"iq(cent(er|re)frequency|span|rbw|fftlength|samplerate)")
_IQ_FLAG = re.compile(r"(is|has)?(iq|complex)(data|samples|signal|mode|flag)?|inputzoom")
_KIND_KEY = re.compile(  # Of the samples, not of the modulation or the channel.
    r"d?type|format|fmt|layout|encoding|representation|"
    r"(waveform|wfm|data|samples?|signal|acq|acquisition|capture|record|file|storage|y)"
    r"(data)?(type|format|fmt|mode|kind|domain|layout|encoding|representation)"
)
_IQ_WORD = re.compile(
    r"(?<![a-z])(?<!no )(?<!not )(?<!non-)(i ?[-/&,+_]? ?q(?:data|pairs|samples)?|i and q|complex|"
    r"interleavediq|c[fi](8|16|32|64)|[fs]c(16|32)|re(al)?[-/,_ ]+im(ag(inary)?)?)(?![a-z])",
    re.I,
)
_SAMPLES = re.compile(r"(vertical|v|y|yaxis|volt(age|s)?|amplitude|data|signal|samples?|values?)?")

# A unit that goes with a value is that value's: "range=500(mV)", "500 mV", "CH1 (20 mV/div)".
_NUMBER = r"[+-]?\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?"
_SCALED = r"[pnuµμmkMG]?[sSvV](?![^\W_])(?:/div)?"
_QUANTITY = re.compile(
    rf"[=:]\s*{_NUMBER}\s*[(\[]\s*{_SCALED}[)\]]|(?<![\w.,]){_NUMBER}\s*{_SCALED}"
)
_NUMBERED_CHANNEL = re.compile(
    r"(^|\b(ch|chan|channel|[ck]anal|input|trace|math|pd|led|photodiode) )\d\d?(?= )", re.I
)
_KNOB = re.compile(
    r"(time|volt)base|\w*(div|scale|range|offset|delay|holdoff)|trigger\w*|auto|on|off"
)
_NO_COLUMN = re.compile(r"(?i)=|div|range|holdoff|voltbase|vertical|^(auto|on|off)$")

_RATE_KEY = re.compile(r"(core)?(fs|sr|srate|rate|sampl(e|ing)(rate|freq(uency)?))(hz)?")
_INTERVAL_KEY = re.compile(
    r"(dt|ts|delta[xt]|[xt]?inc(r|rement)?|[ht]resolution|(t|time|sampl(e|ing))?interval|"
    r"sampl(e|ing)(period|time)|timestep|wfincrement|horiz(ontal)?interval|"
    r"(x|t|time|sample|horizontal)?spacing|[xt](delta|interval|step)|time(delta|inc(rement)?))s?"
)


_log = logging.getLogger(__name__)


def unit_scale(heading: str, unit: str) -> float | None:
    """The factor to the plain unit, if the heading ends in that unit or has it in brackets.

    >>> [unit_scale(text, SECONDS) for text in ("Zeit [ms]", "in s", "t_us", "Channels")]
    [0.001, 1.0, 1e-06, None]
    >>> [unit_scale(text, VOLTS) for text in ("Channel 1 mV", "CH1 500mV", "range=5(mV)")]
    [0.001, None, None]
    """
    heading = without_quantities(unicodedata.normalize("NFKC", heading))
    for written, plain in _SPELLINGS.items():
        heading = heading.replace(written, plain)
    heading = re.sub(r"(?<=\d)(?=[mu]V$)|(?<=[a-z])(?=[MU][sv]$)", " ", heading)  # CH1mV, TimeMs
    heading = re.sub(r"(?<=[(\[][pnuμmM]) (?=[sSvV][)\]])", "", heading)  # (m V)
    if _TIME.search(heading):  # Elsewhere, PS may be a power supply.
        heading = re.sub(r"(?<![^\W_])[UNP][Ss](?![^\W_])", lambda unit: unit[0].lower(), heading)
    for prefix, latin in _CYRILLIC.items():
        heading = re.sub(rf"\b{prefix}(?=\w\b)", latin, heading)
    match = re.search(rf"(?:^|[\s(\[{{/_:,]){_PREFIX}(?:{unit})\s*(?:[)\]}}]|$)", heading)
    if match is None:
        return None
    # In capitals, "MS" and "MV" are milli: nothing here is measured in megaseconds or megavolts.
    return _SI_PREFIXES[match[1].lower() if match[1] != "G" else "G"]


def without_quantities(text: str) -> str:
    """Less each value that has a unit of time or voltage. A channel's number is no value."""
    return _QUANTITY.sub("", _NUMBERED_CHANNEL.sub(r"\g<0>_", text)).rstrip(" ,;")


def means_samples(owner: str) -> bool:
    """Whether a setting ``OWNER units`` is that of the samples, and not of a trigger or a range."""
    return bool(_SAMPLES.fullmatch(plain_key(owner)))


def names_index(heading: str) -> bool:
    return bool(_INDEX.search(heading))


def are_iq_parts(names: Sequence[str]) -> bool:
    """Whether two names differ only as the parts of a complex signal do.

    >>> [are_iq_parts(names.split()) for names in ("Re Im", "rx_I rx_Q", "I1 Q1", "I_led Q_cell")]
    [True, True, True, False]
    """

    def rests(part: re.Pattern[str]) -> Iterator[list[str]]:
        for name in names:
            if part.fullmatch(plain_key(name)):
                yield []
            words = re.findall(r"[a-z]+|\d+", name.lower())
            places = (n for n, word in enumerate(words) if part.fullmatch(word))
            yield from (words[:n] + words[n + 1 :] for n in places)

    return any(rest in rests(_QUADRATURE) for rest in rests(_IN_PHASE))


def names_iq(name: str) -> bool:
    """Whether one array's name says that it holds both parts."""
    word = r"(rx|tx|raw|ch|data|samples|pairs|sig(nal)?s?|waveform|capture|interleaved|\d)"
    return bool(re.fullmatch(f"{word}*iq{word}*", plain_key(name)))


def is_setting(headings: Sequence[str]) -> bool:
    """Whether a capture's supposed headings are a name with its unit, and then its value.

    >>> [is_setting(row.split(",")) for row in ("Holdoff (ns),100", "Time (ms),650", "dt (ms),1")]
    [True, False, False]
    """
    if any(re.search(rf"[(\[]{_SCALED}[)\]] *{_NUMBER}$", text) for text in headings[:1]):
        return True
    if len(headings) < 2 or _TIME.fullmatch(plain_key(headings[0]) or "t"):
        return False
    has_unit = unit_scale(headings[0], f"{SECONDS}|{VOLTS}") not in (None, 1)
    if has_unit and all(_KNOB.fullmatch(plain_key(text.split("=")[0])) for text in headings):
        return any(map(_NO_COLUMN.search, headings))  # A delay or a trigger may be a column.
    is_channel = bool(re.fullmatch("[1-8]", headings[1])) and names_time(headings[0])
    return has_unit and bool(re.fullmatch(_NUMBER, headings[1])) and not is_channel


def states_iq(name: str, value: str = "") -> bool:
    """Whether a setting says that the samples are I/Q pairs, as Tektronix's and Keysight's do.

    >>> states_iq("AcqMode", "interleaved I/Q"), states_iq("isComplex", "0")
    (True, False)
    """
    key = plain_key(name)
    if _KIND_KEY.fullmatch(key):
        return mentions_iq(value) and not re.match(r"(?i)real(?!.*im)", value)
    is_set = plain_key(value) in ("true", "yes", "on", "1")
    is_tuned = _IQ_KEY.fullmatch(key) and re.search(r"\d", value)
    return bool(is_tuned or (is_set and _IQ_FLAG.fullmatch(key)))


def mentions_iq(text: str) -> bool:
    return bool(_IQ_WORD.search(text))


def check_real(path: Path, stated: Sequence[str], remarks: Iterable[str], choices: Choices) -> None:
    """Refuse on a setting that states I/Q pairs. A remark may be about anything, and only warns."""
    if stated and not choices.channels:
        remedy = "If they are real, name their channels, as in --channels 1."
        raise complex_error(f"By {stated[0]!r:.60}, {path}", remedy)
    for text in [*stated, *filter(mentions_iq, remarks)][:1]:
        _log.warning("%s says %.60r, but is read as real samples, not as I/Q pairs.", path, text)


def names_time(heading: str) -> bool:
    has_time_unit = unit_scale(heading, SECONDS) is not None
    return has_time_unit or (bool(_TIME.search(heading)) and unit_scale(heading, VOLTS) is None)


def has_unknown_unit(heading: str) -> bool:
    """Whether it ends in brackets of another unit than ours, or has only a value's unit."""
    is_known = unit_scale(heading, f"{SECONDS}|{VOLTS}|FS") is not None
    has_one = re.search(r"[(\[][^\d()\[\]]+[)\]]$", heading) or _QUANTITY.search(heading)
    return not is_known and bool(has_one)


def plain_key(name: str) -> str:
    """
    >>> plain_key("#Sample rate (Hz)")
    'samplerate'
    """
    return re.sub(r"[(\[].*?[)\]]|[\W_]", "", name).lower()


def stated_rate_hz(name: str, value: float, unit: str = "") -> float | None:
    """The rate that a setting or a variable gives, if its name is that of a rate or an interval."""
    bracketed = re.search(r"[(\[](.*?)[)\]]", name)
    unit = unit or (bracketed[1] if bracketed else "")
    stem, _, ending = name.rpartition("_")
    if stem and not unit and RATE_UNIT.fullmatch(ending):
        name, unit = stem, ending
    is_rate = bool(_RATE_KEY.fullmatch(plain_key(name)))
    if not (is_rate or _INTERVAL_KEY.fullmatch(plain_key(name))) or not 0 < value < math.inf:
        return None
    match = re.fullmatch(f"{_PREFIX}(?:{_HERTZ if is_rate else SECONDS})?", unit)
    if match is None:
        return None
    value *= _SI_PREFIXES.get(match[1]) or _SI_PREFIXES[match[1].lower()]
    return value if is_rate else 1 / max(value, TINY)
