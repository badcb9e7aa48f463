"""Tables of lists for the tests. Bit j of a cell's number says who is on list j."""

import json

import numpy as np
from checks import shared

import crjax as cj


def members(lists):
    return np.arange(2**lists)[:, None] >> np.arange(lists) & 1


def of_cells(people, names="abcdef"):
    """From the counts of cell 1 on."""
    lists = np.shape(people)[-1].bit_length()
    return cj.Histories(members(lists)[1:] * 1.0, np.asarray(people, float), lists=names[:lists])


def reordered(data, order):
    return data.replace(patterns=data.patterns[:, order], lists=[data.lists[j] for j in order])


def field(name):
    return cj.read(shared("field-data", name), layout="lists", quiet=True)


def peers(name):
    return json.loads(shared("reference", "peers.json").read_text())[name]


def codes(fit):
    return [warning["code"] for warning in fit.warnings]


def interval(fit):
    return [fit.estimates["N"][key] for key in ("estimate", "lower", "upper")]


SPINA_BIFIDA = of_cells([247, 49, 142, 60, 112, 4, 12], "BDR")
"""Madigan and York (1997)."""
