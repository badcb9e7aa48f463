"""Results are kept by name, so of two things with one name, one would be lost."""

from collections import Counter
from collections.abc import Iterable

from crjax.types.status import Error


def distinct_names(given: Iterable[object], what: str) -> tuple[str, ...]:
    """As text, if no two are then the same."""
    names = tuple(map(str, given))
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise Error(f"{count} {what} have the name {name!r}; give each its own")
    return names
