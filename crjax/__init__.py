"""Population size from capture-recapture data, with batched samplers in JAX."""

from crjax import updates
from crjax.drivers.analysis import Analysis
from crjax.drivers.catalogue import register
from crjax.drivers.fitting import fit
from crjax.drivers.results import Fit
from crjax.drivers.studies.files import read_study
from crjax.drivers.studies.rows import StudyResult
from crjax.drivers.studies.running import replay
from crjax.drivers.studies.study import Study
from crjax.edges.reading import read
from crjax.edges.studies import run_study
from crjax.inference.diagnostics import diagnose
from crjax.inference.exact import exact
from crjax.inference.rao_blackwell import rao_blackwell
from crjax.inference.sampling import sample
from crjax.inference.simulation import BirthsDesign, Design, StratifiedDesign, simulate
from crjax.models.base import Info, Model
from crjax.models.closed import M0, Mb, Mt, Mtb, Removal
from crjax.models.stratified import Stratified
from crjax.drivers.sensitivity import Fits, fit_each, sensitivity
from crjax.models.births import BirthsM0, BirthsMb, BirthsMt, BirthsMtb
from crjax.models.mixtures import Mbh, Mh, MtbAdditive, Mtbh, Mth
from crjax.types.data import Counts, Histories, Strata
from crjax.types.priors import Beta, Flat, HierBeta, HierLogitNormal, LogitNormal, Poisson, PowerLaw
from crjax.types.status import Error, Status
from crjax.drivers.checks import Checks, check
from crjax.drivers.comparing import Comparison, compare
from crjax.drivers.contrasts import Contrast, contrast
from crjax.drivers.sequences import successive, update
from crjax.drivers.tabulated import Distribution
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
from crjax.inference.selection import Selection
from crjax.inference.sequential import SequentialDesign
from crjax.inference.shadow import Shadow, ShadowDesign
from crjax.inference.simulation import LogisticDesign
from crjax.inference.summary import estimate
from crjax.models.sequential import Sequential
from crjax.types.priors import Tabulated
