"""The outcome of ``doctor`` in words."""

from testbed.jobs.doctor.job import Checkup

_COSTS = {
    "twin": "costs {:.1f} dB",
    "cure": "costs {:.1f} dB, measured with the keys below",
    "lost-frames": "costs as much as {:.1f} dB, with the lost frames",
    "noise-limit": "costs about {:.0f} dB",
    "shortfall": "the link is at least {:.0f} dB short of working",
    "blocked-beam": "up to {:.1f} dB of the SNR may be owed to it",
}


def checkup_paragraphs(checkup: Checkup, block_beam: bool) -> list[tuple[str, ...]]:
    """Each is one sentence or more, or a finding's heading, measurement and advice."""
    parts: list[tuple[str, ...]] = []
    if run := checkup.run:
        link = f"{run.frames_found} of {run.frames_sent} frames arrived"
        if run.snr_db is not None:
            link += f", with an SNR of {run.snr_db:.1f} dB and {run.bit_errors} bit error(s)"
        parts.append((f"{link}.",))
    for number, finding in enumerate(checkup.findings, 1):
        cost = _COSTS[finding.cost_method].format(finding.cost_db)
        parts.append((f"{number}. {finding.code}: {cost}", finding.measured, finding.advice))
    if run and not checkup.findings:
        verdict = "No fault was found."
        if run.bit_errors or run.frames_lost:
            verdict += " Against plain noise, bring more light or use a smaller frame.modulation."
        parts += [(text,) for text in (verdict, *run.warnings)]
    if (below_db := checkup.leakage_below_db) is not None:
        parts.append(
            (f"Nothing arrives with the beam blocked: any leakage is under {below_db:.0f} dB.",)
        )
    elif block_beam and checkup.leakage_db is None:
        parts.append(("Leakage was not measured: there is no sound link to hold it against.",))
    return parts
