"""Published data sets, by name."""

import numpy as np

from crjax.types.data import Counts, Data, Histories


def _counts(caught: list[int], recaptured: list[int], at_large: list[int] | None = None) -> Counts:
    return Counts(np.subtract(caught, recaptured), recaptured, at_large=at_large)


def _histories(frequencies: list[int]) -> Histories:
    """From the frequencies of the histories 0...01, 0...10, 0...11 and so on."""
    codes = np.flatnonzero(frequencies) + 1
    places = np.arange(len(frequencies).bit_length())[::-1]
    return Histories(codes[:, None] >> places & 1, np.array(frequencies)[codes - 1])


DATASETS: dict[str, Data] = {
    # Cotton rats in a sugar-cane field in Florida, from Lee and Chen (1998).
    "cotton-rats": Counts([19, 17, 16, 8, 6, 8, 7, 1], [0, 9, 17, 19, 27, 29, 20, 27]),
    # Sunfish in Gordy Lake, Indiana (Gerking 1953), from Table 1 of George and Robert (1991).
    "sunfish": _counts(
        [10, 27, 17, 7, 1, 5, 6, 15, 9, 18, 16, 5, 7, 19],
        [0, 0, 0, 0, 0, 0, 2, 1, 5, 5, 4, 2, 2, 3],
    ),
    # New HIV-positive drug users in five Thai surveys, 1991-93, from Table 13 of Chen et al. (1999).
    "thai-hiv": Counts([931, 912, 952, 1039, 1234]),
    # The first five occasions of Edwards and Eberhardt's (1967) penned cottontails, of which there
    # were 135. The frequencies are Gosky's (2004, section 2.5), with a missing zero restored.
    "cottontails": _histories(
        [
            4,
            11,
            0,
            3,
            0,
            0,
            0,
            2,
            1,
            1,
            0,
            0,
            1,
            1,
            0,
            4,
            1,
            0,
            0,
            1,
            1,
            0,
            0,
            0,
            0,
            0,
            0,
            1,
            0,
            1,
            0,
        ]
    ),
}
