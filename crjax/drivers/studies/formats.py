"""Studies stored in an earlier format, as the present one describes them.

Format 1 left out every value that was a default. format_1.json has those defaults as they were.
"""

import json
from importlib import resources

from crjax.drivers.common.results import Json

UNNAMED = {"type": "type"}
"""Format 1 has this for each model of a comparison that was not of the usual eight."""


def from_format_1(study: dict[str, Json]) -> dict[str, Json]:
    then = json.loads(resources.files(__package__).joinpath("format_1.json").read_text("utf-8"))

    def filled(value: Json) -> Json:
        if not isinstance(value, dict):
            return value
        defaults = then["fields"].get(value.get("type"), {})
        given = {name: filled(item) for name, item in value.items()}
        return given | {name: item for name, item in defaults.items() if name not in given}

    analyses = {name: filled(analysis) for name, analysis in study["analyses"].items()}
    for analysis in analyses.values():
        if interval := then["intervals"].get(analysis["model"]["type"]):
            analysis.setdefault("interval", interval)
    designs = {name: filled(design) for name, design in study["designs"].items()}
    return {"seed": 0} | study | {"designs": designs, "analyses": analyses}
