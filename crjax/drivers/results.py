"""What `fit` returns, and how results are shown."""

import dataclasses
import html
import math
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
from tabulate import tabulate

from crjax.drivers.tabulated import Distribution
from crjax.drivers.validation import suggestion
from crjax.models.base import Model
from crjax.types.data import Data
from crjax.types.status import Error


def plain(value: Any) -> Any:
    """As strict JSON holds it: whole numbers as integers, and None for what is not finite."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        if not math.isfinite(value):
            return None
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    return value


def printable(text: Any) -> str:
    """Text with its control characters spelled out, so that a terminal cannot obey them."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, str):
        return printable(value)
    if abs(value) >= 1e12 or (abs(value) < 1000 and not isinstance(value, int)):
        return f"{value:.4g}"
    return f"{value:.0f}"


def render(rows: list[dict[str, Any]], style: str) -> str:
    rows = plain(rows)
    names = list(dict.fromkeys(name for row in rows for name in row))
    text = {name for row in rows for name, value in row.items() if isinstance(value, str)}
    return tabulate(
        [[cell(row[name]) if name in row else "" for name in names] for row in rows],
        [printable(name) for name in names],
        style,
        disable_numparse=True,
        colalign=["left" if name in text else "right" for name in names],
    )


class Result:
    """A result that prints as a table, shows in a notebook, and converts to JSON."""

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON."""
        raise NotImplementedError

    def to_rows(self) -> list[dict[str, Any]]:
        """The result as flat records, ready for a data frame."""
        raise NotImplementedError

    def _title(self) -> str:
        raise NotImplementedError

    def _shown(self) -> list[dict[str, Any]]:
        return self.to_rows()

    def _notes(self) -> list[str]:
        return []

    def _summary(self) -> list[str]:
        """What to say when this is attached to a fit."""
        return self._notes()

    def __repr__(self) -> str:
        notes = [textwrap.fill(printable(note), 100) for note in self._notes()]
        return "\n\n".join([printable(self._title()), render(self._shown(), "simple"), *notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f"<p><b>{html.escape(self._title())}</b></p>{render(self._shown(), 'html')}{notes}"


def warning_notes(warnings: Iterable[dict[str, str]]) -> list[str]:
    return [f"Warning: {warning['message']}" for warning in warnings]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """One model fitted to one data set.

    Attributes:
        estimates: by quantity, such as "N" or "p[3]", the `estimate`, `lower` and `upper`, and
            what else the method gives. A value that does not exist is None.
        warnings: each with a `code` and a `message`.
        draws: of a sampler, by name, each of shape (chains, draws, ...); otherwise empty.
    """

    model: Model
    data: Data
    method: str
    level: float
    estimates: dict[str, dict[str, Any]]
    warnings: list[dict[str, str]]
    draws: dict[str, np.ndarray]
    _distributions: dict[str, Distribution]
    _extras: dict[str, Any]
    _options: dict[str, Any]
    """The other arguments that `fit` was given."""
    _point: dict[str, np.ndarray]
    """The estimates, named and shaped as a draw."""
    _attached: dict[str, Result] = dataclasses.field(default_factory=dict)
    """Further results that a command shows with the fit."""

    def distribution(self, name: str = "N") -> Distribution:
        """The posterior of a size, such as "N" or "N[3]"."""
        if not self._distributions:
            raise Error(f"a fit by {self.method} has no posterior")
        if name not in self._distributions:
            raise Error(f"this fit has no size {name!r}. {suggestion(name, self._distributions)}")
        return self._distributions[name]

    def to_dict(self) -> dict[str, Any]:
        head = {"model": self.model.name, "method": self.method, "level": self.level}
        head |= {name: result.to_dict() for name, result in self._attached.items()}
        size = {"seen": self.data.seen, "occasions": self.data.occasions}
        return plain(
            head | size | {"estimates": self.estimates, "warnings": self.warnings} | self._extras
        )

    def to_rows(self) -> list[dict[str, Any]]:
        return [{"quantity": name} | values for name, values in self.estimates.items()]

    def _title(self) -> str:
        return (
            f"{self.model.name} ({self.method}): {float(self.data.seen):.0f} seen on "
            f"{self.data.occasions} occasions; {100 * self.level:g}% intervals"
        )

    def _notes(self) -> list[str]:
        extras, notes = plain(self._extras), []
        if "strata" in extras:
            notes.append(
                "Strata: "
                + "; ".join(f"{n} is {name}" for n, name in enumerate(extras["strata"], 1))
                + "."
            )
        if "minimum" in extras:
            notes.append(
                f"With probability {self.level:g}, N is at least {cell(extras['minimum'])}."
            )
        if "bootstrap_failed" in extras:
            ends = lambda name: " to ".join(
                cell(extras[f"{name.replace('-', '_')}_{side}"]) for side in ("lower", "upper")
            )
            intervals = "; ".join(f"{name} {ends(name)}" for name in self.model.intervals)
            notes.append(
                f"Intervals: {intervals}. {extras['bootstrap_failed']} bootstrap fits failed."
            )
        notes += warning_notes(self.warnings)
        return notes + [note for result in self._attached.values() for note in result._summary()]
