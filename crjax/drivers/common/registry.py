"""The names of models and designs on the command line and in study files."""

from crjax.catalogue import FAMILIES
from crjax.inference.models.model import Model
from crjax.types.status import Error

MODELS = {model.name: model for family in FAMILIES for model in family.models}
DESIGNS = {design.kind: design for family in FAMILIES for design in family.designs}


def register(model: type[Model]) -> type[Model]:
    """Let study files and the command line use a model class by its `name`; a class decorator.

    Options set its fields: `p_prior` sets `p`, `n_prior` and `n_max` set `N`, and so on.
    """
    for name, known in MODELS.items():
        if name.lower() == model.name.lower() and known.__module__ != model.__module__:
            raise Error(f"there is already a model named {name}")
    MODELS[model.name] = model
    return model
