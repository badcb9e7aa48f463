"""The public interface, one promise to a line. `python tests/interface.py` adds what is new."""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import click

import crjax as cj
from crjax.edges.cli.commands import crjax as command

SNAPSHOT = Path(__file__).with_name("interface.txt")
MODULES = ("crjax", "crjax.updates", "crjax.plots", "crjax.numpyro")
OF_A_MODEL = ("init", "step", "adapt", "record", "status", "tail_exponent", "bound", "replace")
OF_A_LIKELIHOOD = ("parameters", "log_likelihood", "log_missed", "derived", "simulate", "design")
OF_A_KERNEL = ("init", "sample")
SHORT = {"chains": 2, "draws": 20, "warmup": 10}


def _default(value):
    if isinstance(value, type):
        return value.__name__
    if isinstance(value, tuple):
        return f"({', '.join(map(_default, value))})"
    return re.sub(r"<.*>", "...", repr(value))


def _signature(name, function):
    """A parameter keeps its name, its default, and its place unless it is keyword-only."""
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name.startswith("_") or parameter.name == "self":
            continue
        yield f"{name}({parameter.name})"
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name}({parameter.name}) is argument {place}"
        if parameter.default is not parameter.empty:
            yield f"{name}({parameter.name}={_default(parameter.default)})"


def _members(name, kind):
    if issubclass(kind, cj.Model):
        yield f"{name} is a Model named {getattr(kind, 'name', '')}"
        methods = OF_A_MODEL + OF_A_LIKELIHOOD * issubclass(kind, cj.Likelihood)
    elif kind.__name__ == "Kernel":
        methods = OF_A_KERNEL
    else:
        documented = inspect.getmembers(kind, lambda member: inspect.getdoc(member))
        own = [n for n, _ in documented if n[0] != "_" and not hasattr(tuple, n)]
        methods = [n for n in own if n not in INTERNAL]
    for method in methods:
        if inspect.isroutine(member := getattr(kind, method)):
            yield from _signature(f"{name}.{method}", member)
        else:
            yield f"{name}.{method}"


INTERNAL = ("rules", "replicate", "animals", "view", "room", "marks_add_up", "has_only_sizes")
"""Methods that only crjax itself is meant to call."""


def names():
    for module_name in MODULES:
        try:
            module = importlib.import_module(module_name)
        except ImportError:
            module = getattr(cj, module_name.partition(".")[2])
        for name in module.__all__:
            thing, full_name = getattr(module, name), f"{module_name}.{name}"
            if thing is cj.Status:
                yield from (f"{full_name}.{status.name} = {status.value}" for status in thing)
            elif callable(thing):
                yield from _signature(full_name, thing)
                if isinstance(thing, type) and not issubclass(thing, Exception):
                    yield from _members(full_name, thing)


def flags():
    for name, subcommand in command.commands.items():
        for place, parameter in enumerate(subcommand.params):
            if isinstance(parameter, click.Argument):
                yield f"crjax {name}: argument {place} is {parameter.name}"
                continue
            for flag in parameter.opts:
                yield f"crjax {name} {flag} takes {0 if parameter.is_flag else parameter.nargs}"
                if parameter.multiple:
                    yield f"crjax {name} {flag} repeats"
                if isinstance(parameter.default, str | int | float | tuple) and parameter.default:
                    yield f"crjax {name} {flag} is by default {parameter.default}"


def _keys(place, value):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{place}.{key}"
            yield from _keys(f"{place}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from _keys(f"{place}[]", inner)


def results():
    """The JSON keys and the attributes of each kind of result."""
    bears = cj.read("bears")
    exact, classical = cj.fit(cj.M0(), bears), cj.fit(cj.Chapman(), bears)
    study = cj.Study({"d": cj.Design(60, [0.4, 0.4])}, {"a": cj.Chapman()}, 10)
    found = {
        "exact": exact,
        "gibbs": cj.fit(cj.M0(), bears, "gibbs", **SHORT),
        "classical": classical,
        "sites": cj.fit_each(cj.Chapman(), {"a": bears, "b": cj.Counts([1, 1])}),
        "compare": cj.compare(bears, cj.Selection(models=[cj.M0]), **SHORT),
        "check": cj.check(exact),
        "calibrate": cj.calibrate(classical, 10),
        "contrast": cj.contrast(exact, classical),
        "plan": cj.plan(cj.Chapman(), 60, 0.6, 0.5, occasions=[2], replicates=1),
        "study": cj.run_study(study),
        "replay": cj.replay(study, "d", 1),
    }
    for name, result in found.items():
        keys = _keys(f"JSON of {name}: ", result.to_dict())
        # Which failures and warnings a study counts depends on its data.
        yield from (key for key in keys if not re.search(r"\.(failures|warnings)\.", key))
        yield from (
            f"CSV of {name}: {column}" for column in result.to_rows()[0] if "s_" not in column
        )
        fields = (field.name for field in dataclasses.fields(result))
        yield from (f"{name}.{field}" for field in fields if field[0] != "_" and field != "details")
    for name, method in inspect.getmembers(exact.distribution(), inspect.ismethod):
        if name[0] != "_":
            yield from _signature(f"Distribution.{name}", method)


if __name__ == "__main__":
    recorded = set(SNAPSHOT.read_text().splitlines()) if SNAPSHOT.exists() else set()
    SNAPSHOT.write_text("\n".join(sorted({*recorded, *names(), *flags(), *results()})) + "\n")
