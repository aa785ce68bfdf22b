"""Which frames of a run are reference frames. The header's number and total decide it.

They are test frames like any other, so the format on the air knows nothing of them.
"""

FEWEST_REFERENCES = 16  # Pooled, they err 12 dB less than one known frame does.
FEWEST_IN_A_BURST = 3  # A scored frame, and a reference on each side to time it by.


def frames_with_references(n_scored: int) -> int:
    """
    >>> frames_with_references(2), frames_with_references(100)
    (18, 201)
    """
    return n_scored + max(n_scored + 1, FEWEST_REFERENCES)


def scored_of(total: int) -> int:
    """The inverse. A run too short to hold the references has none."""
    n_scored = min((total - 1) // 2, total - FEWEST_REFERENCES)
    return n_scored if n_scored > 0 else total


def scored_before(number: int, total: int) -> int:
    """Scored frames are spread evenly: the i-th of n has the number (2 i + 1) total // 2 n."""
    return (2 * scored_of(total) * number + total - 1) // (2 * total)


def is_reference(number: int, total: int) -> bool:
    """
    >>> "".join("SR"[is_reference(number, 20)] for number in range(20))
    'RRSRRRRSRRRRSRRRRSRR'
    """
    return scored_before(number + 1, total) == scored_before(number, total)
