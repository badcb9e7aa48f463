"""Closed populations in which logit p adds up effects of time, behaviour and the animal.

It offers the design with which Gosky (2004, Table 2.14) tried his criteria.
"""

from crjax.families.logistic.design import LogisticDesign
from crjax.inference.family import Family

__all__ = ["LOGISTIC", "LogisticDesign"]

LOGISTIC = Family(designs=(LogisticDesign,))
