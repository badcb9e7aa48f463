"""The difference and the ratio of two independently estimated sizes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from crjax.drivers.results import Fit, Result, plain, warning_notes
from crjax.drivers.tabulated import Distribution, from_cdf
from crjax.drivers.validation import look_up
from crjax.types.status import Error


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Contrast(Result):
    """Two sizes compared.

    Attributes:
        estimates: of "first", "second", their "difference" (first - second) and their "ratio".
        probabilities: that "first_larger", "second_larger" or they are "equal".
    """

    level: float
    estimates: dict[str, dict[str, Any]]
    probabilities: dict[str, float]
    warnings: list[dict[str, str]]
    _cdf: Callable[[float], float]
    """Of the difference."""

    def to_dict(self) -> dict[str, Any]:
        return plain({name: value for name, value in vars(self).items() if name != "_cdf"})

    def to_rows(self) -> list[dict[str, Any]]:
        return [{"quantity": name} | values for name, values in self.estimates.items()]

    def _title(self) -> str:
        return f"Two populations; {100 * self.level:g}% intervals"

    def _notes(self) -> list[str]:
        first, second = self.probabilities["first_larger"], self.probabilities["second_larger"]
        return [
            f"The first is the larger with probability {first:.3f}, the second with {second:.3f}.",
            *warning_notes(self.warnings),
        ]


def _law(fit: Fit, name: str) -> Distribution:
    """The posterior; for a classical fit, a log-normal with its estimate and its two limits."""
    from scipy.special import ndtr, ndtri

    if fit._distributions:
        return fit.distribution(name)
    values = look_up(name, fit.estimates, "size")
    centre, lower, upper = (values.get(column) for column in ("estimate", "lower", "upper"))
    if None in (centre, lower, upper) or not 0 < lower <= centre <= upper:
        raise Error(
            f"{fit.model.name} gives {name} no finite, positive interval around its estimate"
        )
    z = np.linspace(-6.5, 6.5, 2001)
    sizes = centre * np.where(z < 0, centre / lower, upper / centre) ** (
        z / ndtri((1 + fit.level) / 2)
    )
    sizes, z = np.round(sizes)[::-1], z[::-1]
    return from_cdf(np.append(sizes, sizes[-1] - 1), np.append(ndtr(z), 0))


def _least(cdf: Callable[[float], float], q: float, low: float, high: float) -> float:
    for _ in range(200):
        middle = np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)
        low, high = (low, middle) if cdf(middle) >= q - 1e-12 else (middle, high)
    return high


def contrast(first: Fit, second: Fit, names: tuple[str, str] = ("N", "N")) -> Contrast:
    """Compare a size from each of two fits to separate data; `names` may pick such as "N[3]"."""
    if first is second:
        raise Error(
            "two sizes from one fit are not independent; take their difference in fit.draws"
        )
    one, other = _law(first, names[0]), _law(second, names[1])
    sizes, mass = other._bins()
    difference = lambda d: float(mass @ one.cdf(sizes + np.floor(d)))
    ratio = lambda r: float(mass @ one.cdf(sizes * r * (1 + 1e-14)))

    columns = ("estimate", "lower", "upper", "mean", "sd")
    own = [
        {c: fit.estimates[name].get(c) for c in columns}
        for fit, name in zip((first, second), names, strict=True)
    ]
    levels = dict(zip(columns, [0.5, (1 - first.level) / 2, (1 + first.level) / 2], strict=False))
    quantiles = lambda cdf, *ends: {c: _least(cdf, q, *ends) for c, q in levels.items()}
    estimates = {
        "first": own[0],
        "second": own[1],
        "difference": {
            c: np.round(x) for c, x in quantiles(difference, -sizes[-1] - 1, one.sizes[-1]).items()
        },
        "ratio": quantiles(ratio, 0, one.sizes[-1]),
    }
    means, sds = (np.array([values[column] for values in own], float) for column in ("mean", "sd"))
    estimates["difference"] |= {"mean": means[0] - means[1], "sd": np.hypot(*sds)}
    at_most, below = min(difference(0), 1), min(difference(-1), 1)
    probabilities = {"first_larger": 1 - at_most, "second_larger": below, "equal": at_most - below}

    warnings = [
        warning | {"message": f"{which}: {warning['message']}"}
        for which, fit in [("First", first), ("Second", second)]
        for warning in fit.warnings
    ]
    if not (first._distributions and second._distributions):
        message = "A classical fit has no posterior; a log-normal with its interval stands in."
        warnings.append({"code": "approximate", "message": message})
    return Contrast(first.level, plain(estimates), probabilities, warnings, difference)
