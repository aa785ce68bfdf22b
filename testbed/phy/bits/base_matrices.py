"""The LDPC codes' parity checks, as base matrices.

An entry ``s`` stands for a square block in which check ``i`` reads bit ``(i + s) mod Z``, and -1
for an empty block. The last columns, as many as there are rows, belong to the parity bits.
"""

import itertools
import math

import numpy as np

from drivers.base.arrays import Integers

WIFI_LIFT = 81  # Z
WIFI_BITS = 24 * WIFI_LIFT
ARRAY_ROWS = 4
_SLOPES = (0, 1, 3, 7)  # No two pairs differ by the same, which spares many light codewords.
_LEAST_LIFT = 11

# IEEE 802.11, n = 1944: the columns of the message bits.
_WIFI = {
    "1/2": """
        57  -  -  - 50  - 11  - 50  - 79  -
         3  - 28  -  0  -  -  - 55  7  -  -
        30  -  -  - 24 37  -  - 56 14  -  -
        62 53  -  - 53  -  -  3 35  -  -  -
        40  -  - 20 66  -  - 22 28  -  -  -
         0  -  -  -  8  - 42  - 50  -  -  8
        69 79 79  -  -  - 56  - 52  -  -  -
        65  -  -  - 38 57  -  - 72  - 27  -
        64  -  -  - 14 52  -  - 30  -  - 32
         - 45  - 70  0  -  -  - 77  9  -  -
         2 56  - 57 35  -  -  -  -  - 12  -
        24  - 61  - 60  -  - 27 51  -  - 16""",
    "2/3": """
        61 75  4 63 56  -  -  -  -  -  -  8  -  2 17 25
        56 74 77 20  -  -  - 64 24  4 67  -  7  -  -  -
        28 21 68 10  7 14 65  -  -  - 23  -  -  - 75  -
        48 38 43 78 76  -  -  -  -  5 36  - 15 72  -  -
        40  2 53 25  - 52 62  - 20  -  - 44  -  -  -  -
        69 23 64 10 22  - 21  -  -  -  -  - 68 23 29  -
        12  0 68 20 55 61  - 40  -  -  - 52  -  -  - 44
        58  8 34 64 78  -  - 11 78 24  -  -  -  -  - 58""",
    "3/4": """
        48 29 28 39  9 61  -  -  - 63 45 80  -  -  - 37 32 22
         4 49 42 48 11 30  -  -  - 49 17 41 37 15  - 54  -  -
        35 76 78 51 37 35 21  - 17 64  -  -  - 59  7  -  - 32
         9 65 44  9 54 56 73 34 42  -  -  - 35  -  -  - 46 39
         3 62  7 80 68 26  - 80 55  - 36  - 26  -  9  - 72  -
        26 75 33 21 69 59  3 38  -  -  - 35  - 62 36 26  -  -""",
    "5/6": """
        13 48 80 66  4 74  7 30 76 52 37 60  - 49 73 31 74 73 23  -
        69 63 74 56 64 77 57 65  6 16 51  - 64  - 68  9 48 62 54 27
        51 15  0 80 24 25 42 54 44 71 71  9 67 35  - 58  - 29  - 53
        16 29 36 41 44 56 59 37 50 24  - 65  4 65 52  -  4  - 73 52""",
}
WIFI_RATES = tuple(_WIFI)


def wifi_matrix(rate: str) -> Integers:
    rows = _WIFI[rate].replace("-", "-1").strip().splitlines()
    return _with_parity(np.array([[int(shift) for shift in row.split()] for row in rows]))


def array_matrix(n_columns: int, lift: int) -> Integers:
    """Our own: column ``j`` has the shifts ``j (0, 1, 3, 7) mod Z``, for a prime Z.

    No two bits then share two checks. Left out are the ``j`` that would with a parity bit.
    """
    usable = [j for j in range(1, lift) if (3 * j + 1) % lift and (4 * j - 1) % lift]
    return _with_parity(np.outer(_SLOPES, usable[: n_columns - ARRAY_ROWS]) % lift)


def array_lift(n_bits: int, most_columns: int) -> int:
    """The least Z with which ``array_matrix`` holds so many bits.

    >>> array_lift(8000, 40), array_lift(8000, 267)
    (211, 97)
    """
    least = max(-(-n_bits // most_columns), math.isqrt(n_bits) + 1, _LEAST_LIFT)
    return next(
        z for z in itertools.count(least) if all(z % d for d in range(2, math.isqrt(z) + 1))
    )


def _with_parity(message: Integers) -> Integers:
    """802.11's parity part: one column of three blocks, and then a double diagonal."""
    n_rows = len(message)
    parity = np.eye(n_rows, dtype=int) + np.eye(n_rows, k=1, dtype=int) - 1
    parity[[0, n_rows // 2, -1], 0] = 1, 0, 1
    return np.hstack([message, parity])
