"""The fitted weights, which `benchmarks/fit_score.py` writes to `weights.json`."""

import json
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from napari_tvnmf.model.arrays import Array


@cache
def _tables() -> dict[str, Any]:
    tables: dict[str, Any] = json.loads((files(__package__) / "weights.json").read_text("utf-8"))
    return tables


def weights_for(model: str, terms: tuple[str, ...], modality: str) -> Array:
    """The weights of `model`'s terms. A modality's prior is added to those for any kind of data."""
    weights, prior = _tables()[model]["weights"], _tables()[model]["priors"].get(modality, {})
    return np.array([weights[term] + prior.get(term, 0) for term in terms])
