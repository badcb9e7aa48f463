"""The names of models, priors and designs on the command line and in study files."""

from crjax.inference import births as births_posterior, likelihood, simulation  # noqa: F401
from crjax.models import births, closed, mixtures, stratified
from crjax.models.base import Model
from crjax.types import priors
from crjax.types.status import Error

MODELS: dict[str, type[Model]] = {}
P_PRIORS: dict[str, type[priors.Prior]] = {
    "beta": priors.Beta,
    "logit-normal": priors.LogitNormal,
    "hier-beta": priors.HierBeta,
    "hier-logit-normal": priors.HierLogitNormal,
}
N_PRIORS: dict[str, type[priors.Prior]] = {
    "flat": priors.Flat,
    "power": priors.PowerLaw,
    "poisson": priors.Poisson,
}
DESIGNS: dict[str, type[simulation.Simulator]] = {
    d.kind: d for d in (simulation.Design, simulation.StratifiedDesign, simulation.BirthsDesign)
}


def register(model: type[Model]) -> type[Model]:
    """Let study files and the command line use a model class by its `name`; a class decorator.

    Options set its fields: `p_prior` sets `p`, `n_prior` and `n_max` set `N`, and so on.
    """
    for name, known in MODELS.items():
        if name.lower() == model.name.lower() and known.__module__ != model.__module__:
            raise Error(f"there is already a model named {name}")
    MODELS[model.name] = model
    return model


for _model in (
    closed.M0,
    closed.Mt,
    closed.Mb,
    closed.Mtb,
    closed.Removal,
    stratified.Stratified,
    births.BirthsM0,
    births.BirthsMt,
    births.BirthsMb,
    births.BirthsMtb,
    mixtures.Mh,
    mixtures.Mth,
    mixtures.Mbh,
    mixtures.Mtbh,
    mixtures.MtbAdditive,
):
    register(_model)
