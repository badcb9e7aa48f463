"""Closed strata, each with its own size, whose capture probabilities a hierarchy can pool.

The model is that of George and Robert (1991, section 5.3). Its likelihood and its sampler are the
closed family's, with a row for each stratum.
"""

from crjax.families.stratified.design import StratifiedDesign
from crjax.families.stratified.models import Stratified
from crjax.inference.family import Family, Option

__all__ = ["STRATIFIED", "Stratified", "StratifiedDesign"]

STRATIFIED = Family(
    models=(Stratified,),
    designs=(StratifiedDesign,),
    options=(
        Option("by_occasion", bool, "stratified: let capture vary by occasion.", "", "by_occasion"),
    ),
)
