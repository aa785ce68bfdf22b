"""The report's answer: what is under the FEC limit, the best point, and where curves cross it."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

from testbed.link.metrics import FEC_LIMIT
from testbed.report.formatting import bit_rate_text, counted, error_rate_text, listed, range_text
from testbed.report.layout import PlotLayout, grouped
from testbed.report.quantities import BER, LOSS, SNR, is_under_limit, total
from testbed.report.table import ResultRow, ResultTable

_LIMIT = f"the FEC limit of {error_rate_text(FEC_LIMIT)}"
_MOST_CURVES = 24  # Lines in the table of crossings. With more it is no summary.


def answer(table: ResultTable) -> list[str]:
    """The first sentence is the headline."""
    if table.played:
        return _extremes(table)
    if (best := table.best) is None:
        measured = any(row.samples for row in table.rows)
        return ["No frame was found, so there is no BER." if measured else "There is no result."]
    if len(table.rows) == 1:
        ber = best.get(BER)
        verdict = f"The BER is {'under' if is_under_limit(ber) else 'not under'} {_LIMIT}"
        if ber and not ber.value and not is_under_limit(ber):
            verdict = f"No errors, but too few bits to show a BER under {_LIMIT}"
        elif _is_unsure(best):
            verdict += ", but its 95% interval holds the limit"
        lost = total(best.samples, LOSS.key)
        return [
            verdict + f", with {counted(lost, 'frame')} lost" * bool(lost) + ".",
            point_summary(best),
        ]
    passing = [row for row in table.ranked if row.passes]
    sentences = [
        f"{len(passing):,} of {counted(len(table.rows), 'point')} "
        f"{'is' if len(passing) == 1 else 'are'} under {_LIMIT} with no frame lost.",
        f"Best: {table.name(best)}. {point_summary(best)}",
    ]
    if table.is_over_rate and passing:
        sentences[1] = sentences[1].replace("Best:", "Best, as the fastest under the limit:", 1)
    if (lowest := table.ranked[0]) is not best:
        sentences.append(f"Lowest BER: {table.name(lowest)}. {point_summary(lowest)}")
    if unsure := sum(map(_is_unsure, table.ranked)):
        sentences.append(
            f"At {counted(unsure, 'point')} the limit lies within the BER's 95% interval or under "
            "its bound. More frames may settle it."
        )
    return sentences


def _extremes(table: ResultTable) -> list[str]:
    """Only the user knows which end of a score is the better."""
    sentences = []
    for quantity in (each for each in table.quantities() if each.leads):
        values = {row: value for row in table.rows if (value := row.get(quantity))}
        ends = dict.fromkeys(pick(values, key=lambda row: values[row].value) for pick in (min, max))
        texts = [
            f"{quantity.text(values[row])} {quantity.unit}".strip()
            + f" ({table.name(row)})" * (len(ends) > 1)
            for row in ends
        ]
        sentences.append(f"{quantity.name}: {'from ' * (len(ends) > 1)}{' to '.join(texts)}.")
    return sentences or ["There is no result."]


def _is_unsure(row: ResultRow) -> bool:
    ber = row.get(BER)
    return bool(ber and ber.high and (ber.low or 0) <= FEC_LIMIT <= ber.high)


def point_summary(row: ResultRow) -> str:
    found, sent = (total(row.samples, key) for key in ("frames_found", "frames_sent"))
    frames = f"{found:,} of {counted(sent, 'frame')} found"
    if not found:
        return f"{frames}."
    errors = counted(total(row.samples, "bit_errors"), "error")
    return (
        f"BER {BER.text(row.get(BER))} ({errors} in {total(row.samples, 'bits'):,} bits), "
        f"SNR {SNR.text(row.get(SNR))} dB, {frames}, {bit_rate_text(row.bit_rate)} net."
    )


def crossings(table: ResultTable, layout: PlotLayout | None) -> list[tuple[str, str, str]]:
    """For each curve: its name, where it is under the limit, and where it crosses it."""
    if layout is None or layout.up or not layout.along.is_numeric or not table.ranked:
        return []
    curves, along = grouped(table.rows, layout.fixed), layout.along
    if len(curves) > _MOST_CURVES:
        return []
    lines = []
    for rows in curves:
        rows.sort(key=along.rank_of)
        stretches = []
        for passes, group in groupby(rows, lambda row: row.passes):
            if passes:
                texts = [along.text(row.codes[along.key]) for row in group]
                stretches.append(range_text(texts[0], texts[-1]))
        name = rows[0].name(layout.fixed)
        crossed = list(_crossed([row for row in rows if row.samples], layout))
        lines.append((name or "All", listed(stretches) or "nowhere", listed(crossed)))
    return lines


def _crossed(rows: Sequence[ResultRow], layout: PlotLayout) -> Iterator[str]:
    """Linear in log BER. Next to a bound or a lost frame, only the two neighbours can be named."""
    along, measured = layout.along, layout.measured_x
    for pair in pairwise(rows):
        places = [along.places[row.codes[along.key]] for row in pair]
        if measured:
            places = [x.value * measured.scale for row in pair if (x := row.get(measured))]
        if len(places) < 2 or pair[0].passes == pair[1].passes:
            continue
        rates = [ber.value for row in pair if (ber := row.get(BER)) and ber.value]
        text = f"between {min(places):.4g} and {max(places):.4g}"
        if len(rates) == 2 and not any(total(row.samples, LOSS.key) for row in pair):
            share = math.log(FEC_LIMIT / rates[0]) / math.log(rates[1] / rates[0])
            place = places[0] + share * (places[1] - places[0])
            if along.is_logarithmic and not measured:
                place = places[0] * (places[1] / places[0]) ** share
            text = f"{place:.3g}"
        yield f"{text} {(measured or along).unit}".strip()
