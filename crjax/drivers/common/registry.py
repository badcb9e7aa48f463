"""The names of models and designs on the command line and in study files."""

import contextlib
import hashlib
import os
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from crjax.catalogue import FAMILIES
from crjax.drivers.common.arguments import located, look_up
from crjax.drivers.common.own_code import is_ours
from crjax.inference.models.model import Model
from crjax.types.status import Error

MODELS = {model.name: model for family in FAMILIES for model in family.models}
DESIGNS = {design.kind: design for family in FAMILIES for design in family.designs}
FROM_A_FILE = "_model_file_"
"""The start of the name of a module that was run from a model's file."""
_sources: dict[str, bytes] = {}


def register(model: type[Model]) -> type[Model]:
    """Let study files and the command line use a model class by its `name`; a class decorator.

    Each field is an option of its name; for a prior, `p_prior` sets `p`, and `n_prior` sets `N`.
    """
    for name, known in MODELS.items():
        if name.lower() == model.name.lower() and known.__module__ != model.__module__:
            raise Error(f"there is already a model named {name}")
    MODELS[model.name] = model
    return model


def is_in_a_file(name: object) -> bool:
    return ".py:" in str(name) or str(name).endswith(".py")


def model_named(name: object, folder: Path = Path()) -> type[Model]:
    """A registered model, or one such as "my_file.py:MyModel", whose file is then run."""
    if not is_in_a_file(name):
        return look_up(name, MODELS, "model")
    module, file, wanted = _opened(name, folder)
    own = {
        label: kind
        for label, kind in vars(module).items()
        if isinstance(kind, type) and issubclass(kind, Model) and not is_ours(kind)
    }
    if not own:
        raise Error(f"{file} defines no subclass of crjax.Likelihood or crjax.Model")
    if not wanted:
        raise Error(f"name the model too, as in {file}:{next(iter(own))}")
    with located(file):
        return own.get(wanted) or look_up(wanted, own, "model")


def function_named(name: object, folder: Path) -> Callable[..., Any] | None:
    """The function of a name such as "my_file.py:rival", if that is not a model's."""
    if not is_in_a_file(name):
        return None
    module, file, wanted = _opened(name, folder)
    own = {
        label: thing
        for label, thing in vars(module).items()
        if callable(thing) and getattr(thing, "__module__", None) == module.__name__
    }
    found = vars(module).get(wanted)
    if found is None and own and not any(isinstance(thing, type) for thing in own.values()):
        with located(file):
            return look_up(wanted, own, "function")
    return found if callable(found) and not isinstance(found, type) else None


def _opened(name: object, folder: Path) -> tuple[ModuleType, str, str]:
    """The module, the name of its file, and what is wanted from it."""
    text = str(name).strip()
    file, _, wanted = (text + ":" * text.endswith(".py")).rpartition(":")
    return _module((folder / file).expanduser().resolve(), file), file, wanted


def _module(path: Path, file: str) -> ModuleType:
    """It is run once for each content, and what it prints goes to stderr."""
    try:
        source = path.read_bytes()
    except OSError as problem:
        raise Error(f"cannot read the model's file {file}: {problem.strerror}") from None
    name = FROM_A_FILE + hashlib.sha256(os.fsencode(path)).hexdigest()[:16]
    if _sources.get(name) == source:
        return sys.modules[name]
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    # As for a script, so that it can import the files beside it.
    sys.path.insert(0, str(path.parent))
    try:
        with contextlib.redirect_stdout(sys.stderr):
            exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as problem:
        _sources.pop(name, None)
        frames = traceback.extract_tb(problem.__traceback__)
        lines = [f", line {one.lineno}" for one in frames if one.filename == str(path)]
        raise Error(f"{file}{''.join(lines[-1:])}: {type(problem).__name__}: {problem}") from None
    finally:
        sys.path.remove(str(path.parent))
    _sources[name] = source
    return module
