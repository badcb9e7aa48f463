"""What was released stays. Additions pass; `python tests/interface.py` records them."""

import re

import interface
import pytest

pytestmark = pytest.mark.quick

RECORDED = interface.SNAPSHOT.read_text().splitlines()


def kind_of(line):
    if line.startswith("crjax."):
        return "names"
    return "flags" if re.match(r"crjax \w", line) else "results"


@pytest.mark.parametrize("kind", ["names", "flags", "results"])
def test_nothing_that_was_released_is_gone(kind):
    promised = {line for line in RECORDED if kind_of(line) == kind}
    assert promised and promised - set(getattr(interface, kind)()) == set()
