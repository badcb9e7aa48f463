"""What a model takes for granted, in words that follow "this assumes that"."""

CLOSED = "the population was closed"
NO_DEATHS = "there were no deaths or departures (only births are allowed for)"


def assumptions(effects: str, population: str = CLOSED, marks: bool = True) -> str:
    """`effects` are those that the model allows for: any of t, b and h, and c for covariates."""
    ways = {
        "t": "over time",
        "b": "with earlier capture",
        "h": "between animals" + " beyond their covariates" * ("c" in effects),
    }
    lacking = [words for effect, words in ways.items() if effect not in effects]
    parts = [population, *["no mark was lost"] * marks]
    if lacking:
        parts.append(f"the chance of capture did not vary {in_a_series(lacking, 'or')}")
    return in_a_series(parts, "and")


def in_a_series(parts: list[str], conjunction: str) -> str:
    *others, last = parts
    comma = "," * (len(others) > 1 or any("," in part for part in others))
    return f"{', '.join(others)}{comma} {conjunction} {last}" if others else last
