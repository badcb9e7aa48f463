"""Read capture data."""

import csv
from pathlib import Path

import numpy as np

from crjax.drivers.validation import checked, look_up
from crjax.edges.datasets import DATASETS
from crjax.types.data import Counts, Data, Histories


def read(source: str) -> Data:
    if not Path(source).exists():
        return look_up(source, DATASETS, "file or data set")
    header, *rows = csv.reader(Path(source).read_text().splitlines())
    columns = dict(zip(header, np.array(rows, float).T, strict=True))
    if "caught" not in columns:
        return checked(Histories(np.array(rows, float)))
    new = columns["caught"] - columns.get("recaptured", 0)
    return checked(Counts(new, columns.get("recaptured"), at_large=columns.get("at_large")))
