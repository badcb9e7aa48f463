"""A line for each family of models: the only file that knows them all.

Each line brings the family's public classes and its `Family`. Help texts keep this order.
"""

from crjax.inference.models.family import Family

# isort: off
from crjax.families.logistic import *
from crjax.families.huggins import *
from crjax.families.closed import *
from crjax.families.mixtures import *
from crjax.families.births import *
from crjax.families.stratified import *
from crjax.families.sequential import *
from crjax.families.shadow import *
from crjax.families.one_list import *
from crjax.families.lists import *
from crjax.families.classical import *
# isort: on

FAMILIES = tuple(found for found in list(globals().values()) if isinstance(found, Family))

__all__ = [kind.__name__ for family in FAMILIES for kind in (*family.models, *family.designs)]
