"""Published data sets, by name."""

import numpy as np

from crjax.types.data import Counts, Data


def _counts(caught: list[int], recaptured: list[int], at_large: list[int] | None = None) -> Counts:
    return Counts(np.subtract(caught, recaptured), recaptured, at_large=at_large)


DATASETS: dict[str, Data] = {
    # Cotton rats in a sugar-cane field in Florida, from Lee and Chen (1998).
    "cotton-rats": Counts([19, 17, 16, 8, 6, 8, 7, 1], [0, 9, 17, 19, 27, 29, 20, 27]),
    # Sunfish in Gordy Lake, Indiana (Gerking 1953), from Table 1 of George and Robert (1991).
    "sunfish": _counts(
        [10, 27, 17, 7, 1, 5, 6, 15, 9, 18, 16, 5, 7, 19],
        [0, 0, 0, 0, 0, 0, 2, 1, 5, 5, 4, 2, 2, 3],
    ),
}
