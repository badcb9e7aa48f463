"""Population size from capture-recapture data, with batched samplers in JAX."""

from crjax import plots, updates
from crjax.drivers.analysis import Analysis
from crjax.drivers.calibrating import calibrate
from crjax.drivers.catalogue import register
from crjax.drivers.checks import check
from crjax.drivers.comparing import compare
from crjax.drivers.contrasts import contrast
from crjax.drivers.fitting import fit
from crjax.drivers.planning import plan
from crjax.drivers.results import Fit
from crjax.drivers.sensitivity import fit_each, sensitivity
from crjax.drivers.sequences import successive, update
from crjax.drivers.studies.files import read_study
from crjax.drivers.studies.replaying import replay
from crjax.drivers.studies.store import load_study
from crjax.drivers.studies.study import Study
from crjax.edges.arviz import to_arviz
from crjax.edges.reading import read
from crjax.edges.saving import save, to_frame
from crjax.edges.studies import run_study
from crjax.inference.classical.frequencies import Chao, Jackknife
from crjax.inference.classical.marked_share import (
    Bailey,
    Chapman,
    DeLury,
    Jolly,
    Petersen,
    Schnabel,
    SchnabelModified,
    Schumacher,
)
from crjax.inference.classical.removal import CarleStrub, PollockOtto, Zippin
from crjax.inference.criteria import log_likelihood
from crjax.inference.designs import BirthsDesign, Design, LogisticDesign, StratifiedDesign
from crjax.inference.diagnostics import diagnose
from crjax.inference.exact import exact
from crjax.inference.rao_blackwell import rao_blackwell
from crjax.inference.sampling import sample
from crjax.inference.selection import Selection
from crjax.inference.sequential import SequentialDesign
from crjax.inference.shadow import Shadow, ShadowDesign
from crjax.inference.simulation import simulate
from crjax.inference.summary import estimate
from crjax.inference.summed import log_likelihood_summed
from crjax.models.base import Info, Model
from crjax.models.births import BirthsM0, BirthsMb, BirthsMt, BirthsMtb
from crjax.models.closed import M0, Mb, Mt, Mtb, Removal
from crjax.models.mixtures import Mbh, Mh, MtbAdditive, Mtbh, Mth
from crjax.models.sequential import Sequential
from crjax.models.stratified import Stratified
from crjax.types.data import Counts, Histories, Strata
from crjax.types.priors import (
    Beta,
    Flat,
    HierBeta,
    HierLogitNormal,
    LogitNormal,
    Poisson,
    PowerLaw,
    Tabulated,
)
from crjax.types.status import Error, Status

__all__ = [
    "M0",
    "Analysis",
    "Bailey",
    "Beta",
    "BirthsDesign",
    "BirthsM0",
    "BirthsMb",
    "BirthsMt",
    "BirthsMtb",
    "CarleStrub",
    "Chao",
    "Chapman",
    "Counts",
    "DeLury",
    "Design",
    "Error",
    "Fit",
    "Flat",
    "HierBeta",
    "HierLogitNormal",
    "Histories",
    "Info",
    "Jackknife",
    "Jolly",
    "LogisticDesign",
    "LogitNormal",
    "Mb",
    "Mbh",
    "Mh",
    "Model",
    "Mt",
    "Mtb",
    "MtbAdditive",
    "Mtbh",
    "Mth",
    "Petersen",
    "Poisson",
    "PollockOtto",
    "PowerLaw",
    "Removal",
    "Schnabel",
    "SchnabelModified",
    "Schumacher",
    "Selection",
    "Sequential",
    "SequentialDesign",
    "Shadow",
    "ShadowDesign",
    "Status",
    "Strata",
    "Stratified",
    "StratifiedDesign",
    "Study",
    "Tabulated",
    "Zippin",
    "calibrate",
    "check",
    "compare",
    "contrast",
    "diagnose",
    "estimate",
    "exact",
    "fit",
    "fit_each",
    "load_study",
    "log_likelihood",
    "log_likelihood_summed",
    "plan",
    "plots",
    "rao_blackwell",
    "read",
    "read_study",
    "register",
    "replay",
    "run_study",
    "sample",
    "save",
    "sensitivity",
    "simulate",
    "successive",
    "to_arviz",
    "to_frame",
    "update",
    "updates",
]
