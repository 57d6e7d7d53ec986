"""A result's fields as JSON and arrays. Nothing is pickled, and no class is imported by name."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from tsjax._imports import Lazy
from tsjax.data import Panel
from tsjax.data.panel import HighPanel
from tsjax.errors import InputError
from tsjax.families import AbstractFamily
from tsjax.filters import AbstractFilter
from tsjax.measurement.blocks import AbstractBlock, SavedBlock
from tsjax.models import AbstractModel


class OwnModel(NamedTuple):
    """What is saved of a model whose class is the user's code. Its family can rebuild it."""

    name: str
    arrays: tuple[np.ndarray, ...]


_HOMES = {
    "data": "Panel",
    "families": "AFNSFamily AffineFamily CIRFamily CKLSFamily GaussianFamily SummedFamily "
    "LongstaffSchwartzFamily QuadraticFamily RealFamily ShadowFamily VasicekFamily",
    "families.parameters": "Restriction",
    "families.unspanned": "DiscreteFamily",
    "filters": "BootstrapFilter CentralDifferenceFilter CentralDifferenceParticleFilter "
    "ExactYields IteratedSigmaPointFilter KalmanFilter ParticleFilter States",
    "filters.portfolios": "ExactPortfolios",
    "measurement": "Noise Surveys",
    "measurement.blocks": "SavedBlock",
    "measurement.macro": "Macro",
    "measurement.real": "RealCurve",
    "models": "Affine CKLS DiscreteGaussian Quadratic Shadow",
    "models.real": "RealAffine",
    "moments": "Moment MomentSet",
    "moments.forms": "Form",
    "priors": "Flat Gamma InverseGamma LogNormal Normal Uniform Variance EigenvaluePenalty Feller "
    "MeanCurve Rank SchotmanVanDijk Shrinkage StableUnderQ",
    "priors.base": "Product",
    "saving.encoding": "OwnModel",
    "statistics.hypotheses": "ChiSquareTest",
}
# The names and fields of these classes are the format: one may move, but must keep its name.
_CLASSES = Lazy({tag: f"tsjax.{at}:{tag}" for at, tags in _HOMES.items() for tag in tags.split()})


def _tag(value: Any) -> str | None:
    cls = Panel if type(value) is HighPanel else type(value)
    return cls.__name__ if _CLASSES.get(cls.__name__) is cls else None


def encode(value: Any, where: str, arrays: dict[str, Any]) -> Any:
    """JSON for `value`. Arrays are put in `arrays`, named by the path that leads to them."""

    def each(items: dict[str, Any]) -> dict[str, Any]:
        return {name: encode(item, f"{where}.{name}", arrays) for name, item in items.items()}

    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, jax.Array | np.ndarray):
        arrays[where] = np.asarray(value)
        return {"type": "array", "name": where}
    if tag := _tag(value):
        if isinstance(value, tuple):
            fields = value._asdict()  # type: ignore[attr-defined]
        else:
            fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
        return {"type": tag, "fields": each(fields)}
    if isinstance(value, tuple):
        return list(each({str(i): item for i, item in enumerate(value)}).values())
    if isinstance(value, dict):
        return {"type": "dict", "fields": each(value)}
    if isinstance(value, pd.DataFrame):
        numbers = value.select_dtypes("number")
        text = {name: tuple(value[name]) for name in value.columns.difference(numbers.columns)}
        parts = {"index": tuple(value.index), "columns": tuple(value.columns)}
        parts["name"] = value.index.name
        return {
            "type": "frame",
            "fields": each(parts | {"numbers": numbers.to_numpy(), "text": text}),
        }
    if isinstance(value, AbstractFamily | AbstractFilter):
        return None  # a user's own is code, which they can put back
    if isinstance(value, AbstractBlock):
        data = {f.name: getattr(value, f.name) for f in dataclasses.fields(AbstractBlock)}
        return encode(SavedBlock(**data, name=type(value).__name__), where, arrays)
    if isinstance(value, AbstractModel):
        leaves = tuple(jax.tree.leaves(eqx.filter(value, eqx.is_array)))
        return encode(OwnModel(type(value).__name__, leaves), where, arrays)
    raise InputError(f"Cannot save {where}, a {type(value).__name__}. Save result.table instead.")


def decode(item: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(item, list):
        return tuple(decode(part, arrays) for part in item)
    if not isinstance(item, dict):
        return item
    if item["type"] == "float":
        return float(item["value"])
    if item["type"] == "array":
        return arrays[item["name"]]
    fields = {name: decode(part, arrays) for name, part in item["fields"].items()}
    match item["type"]:
        case "dict":
            return fields
        case "frame":
            index = pd.Index(fields["index"], name=fields["name"])
            columns = list(fields["columns"])
            numeric = [name for name in columns if name not in fields["text"]]
            return pd.DataFrame(fields["numbers"], index, numeric).assign(**fields["text"])[columns]
        case "Panel":
            curve = [fields.pop(name) for name in ("yields", "maturities", "dt", "days")]
            return Panel(*curve)._with(**fields)
    return _CLASSES[item["type"]](**fields)


def can_encode(tree: Any) -> bool:
    """Whether every module in `tree` is one of tsjax's, and not the user's code."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, eqx.Module))
    modules = (node for node in nodes if isinstance(node, eqx.Module))
    return all(_tag(node) and can_encode(vars(node)) for node in modules)
