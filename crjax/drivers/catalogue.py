"""The names of models, priors and designs on the command line and in study files."""

from typing import Any

from crjax.inference import births as _births_posterior  # noqa: F401
from crjax.inference import designs, simulation
from crjax.inference.classical import frequencies, marked_share, removal
from crjax.inference.sequential import SequentialDesign
from crjax.inference.shadow import Shadow, ShadowDesign
from crjax.models import births, closed, mixtures
from crjax.models.base import Model
from crjax.models.sequential import Sequential
from crjax.models.stratified import Stratified
from crjax.types import priors
from crjax.types.status import Error

MODELS: dict[str, type[Model]] = {
    model.name: model
    for model in (
        *(closed.M0, closed.Mt, closed.Mb, closed.Mtb, closed.Removal),
        *(mixtures.Mh, mixtures.Mth, mixtures.Mbh, mixtures.Mtbh, mixtures.MtbAdditive),
        *(births.BirthsM0, births.BirthsMt, births.BirthsMb, births.BirthsMtb),
        *(Stratified, Sequential, Shadow),
        *(marked_share.Petersen, marked_share.Chapman, marked_share.Bailey, marked_share.Schnabel),
        *(marked_share.SchnabelModified, marked_share.Schumacher, marked_share.DeLury),
        *(removal.Zippin, removal.CarleStrub, removal.PollockOtto),
        *(frequencies.Chao, frequencies.Jackknife, marked_share.Jolly),
    )
}
P_PRIORS: dict[str, Any] = {
    "beta": priors.Beta,
    "logit-normal": priors.LogitNormal,
    "hier-beta": priors.HierBeta,
    "hier-logit-normal": priors.HierLogitNormal,
}
N_PRIORS: dict[str, Any] = {
    "flat": priors.Flat,
    "power": priors.PowerLaw,
    "poisson": priors.Poisson,
    "grid": priors.Tabulated.grid,
}
DESIGNS: dict[str, type[simulation.Simulator]] = {
    design.kind: design
    for design in (
        *(designs.Design, designs.LogisticDesign, designs.BirthsDesign),
        *(designs.StratifiedDesign, SequentialDesign, ShadowDesign),
    )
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
