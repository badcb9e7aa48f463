"""Advice never tells users to run what they just ran.

So in every message, advice that names a command or an option is a sentence of its own.
"""

import re
from collections.abc import Collection, Iterable

from crjax.drivers.common.messages import Warned

DEFAULT_FIT = "`crjax fit` without --model"
_BOUNDING = {"Bound N": "Lower the bound on N", "bound N": "lower the bound on N"}


def without_advice(message: str, done: Collection[str]) -> str:
    """Without the sentences that name one of these commands or options. The first always stays."""
    if "--n-max" in done:
        message = re.sub("|".join(_BOUNDING), lambda found: _BOUNDING[found[0]], message)
    named = [one for one in done if one != "--n-max"]
    first, *others = re.split(r"(?<=\.) (?=[A-Z`-])", message)
    kept = " ".join([first, *(one for one in others if not any(x in one for x in named))])
    return kept if message.endswith(".") else kept.removesuffix(".")


def after_running(warnings: Iterable[Warned], *done: str) -> list[Warned]:
    return [one | {"message": without_advice(one["message"], done)} for one in warnings]
