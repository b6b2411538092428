"""The contents of a saved model, to and from JSON objects. docs/saving.md specifies them.

Add keys freely. To change the meaning of one, raise the format's version and add a step to `migration`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import MixedSelError
from ..._core.records import INTERCEPT, Floats, Model, RandomEffects
from ..._design.encoder import Encoder
from ..._families import FAMILIES, Family, make_family
from ..._refit import Uncertainty
from ..fitted import NamedModel
from ..selection import Selection
from ..training import TrainingSummary, Variation
from .fields import Damaged, Fields, read_tree, write_array, write_number, write_symmetric, write_tree

_FIT_METHODS = ("ML", "REML", "PQL", "Laplace", "quadrature")
_COLUMN_TYPES = {"f": "number", "i": "integer", "u": "integer", "b": "boolean"}


@dataclass(frozen=True, eq=False)
class Saved:
    """All that a file holds."""

    named: NamedModel
    selection: Selection
    summary: TrainingSummary


def to_document(saved: Saved) -> dict[str, Any]:
    named, model, variation = saved.named, saved.named.model, saved.summary.variation
    return {
        "formula": named.formula,
        "terms": list(named.term_names),
        "columns": list(named.column_names),
        "encoder": write_tree(named.encoder.to_json()),
        "family": {
            "name": named.family.name,
            "link": named.family.link.name,
            "scale": write_number(model.scale),
            "estimates_scale": bool(named.family.estimates_scale),
            "theta": write_number(model.theta),
            "estimates_theta": named.family.estimates_theta,
        },
        "data": {
            "response": named.response_name,
            "classes": None if named.classes is None else list(named.classes),
            "nobs": named.nobs,
            "n_dropped": named.n_dropped,
            "has_sizes": named.has_sizes,
            "left_out": list(named.left_out),
            "set_aside": [{"name": name, "reason": reason} for name, reason in named.set_aside],
        },
        "fixed": {
            "terms": model.fixed_terms.tolist(),
            "columns": model.columns.tolist(),
            "estimates": write_array(model.beta),
            "covariance": write_array(model.cov_beta),
            "column_sd": write_array(variation.column_sd),
        },
        "random": [_write_random(named, saved.summary, factor) for factor in range(len(model.random))],
        "information": write_symmetric(saved.summary.uncertainty.information),
        "fit": {
            "method": model.method,
            "llf": write_number(model.llf),
            "converged": bool(model.converged),
            "separated": bool(model.separated),
            "saturated": bool(model.saturated),
            "fixed_variance": write_number(variation.fixed),
            "noise_variance": write_number(variation.noise),
        },
        "selection": _write_selection(saved.selection),
    }


def _write_random(named: NamedModel, summary: TrainingSummary, factor: int) -> dict[str, Any]:
    effects = named.model.random[factor]
    return {
        "group": named.group_names[factor],
        "terms": effects.terms.tolist(),
        "columns": effects.columns.tolist(),
        "blocks": effects.blocks.tolist(),
        "covariance": write_array(effects.cov),
        "blups": write_array(effects.blups),
        "conditional_covariance": write_array(summary.uncertainty.conditional_cov[factor]),
        "sensitivity": write_array(summary.uncertainty.sensitivity[factor]),
        "variance": write_number(summary.variation.by_factor[factor]),
    }


def _write_selection(selection: Selection) -> dict[str, Any]:
    tuning = selection.tuning
    return {
        "method": selection.method,
        "detail": selection.detail,
        "lam": write_number(selection.lam),
        "alpha": write_number(selection.alpha),
        "ridge": write_number(selection.ridge),
        "n_candidates": int(selection.n_candidates),
        "kept": list(selection.kept),
        "unshrunk": list(selection.unshrunk),
        "shared": list(selection.shared),
        "exposed": list(selection.exposed),
        "tuning": None if tuning is None else [_write_column(name, tuning[name]) for name in tuning.columns],
    }


def _write_column(name: str, column: pd.Series) -> dict[str, Any]:
    kind = _COLUMN_TYPES[column.dtype.kind]
    values = column.tolist()
    return {
        "name": name,
        "type": kind,
        "values": list(map(write_number, values)) if kind == "number" else values,
    }


def from_document(document: Fields, functions: Mapping[str, Any] | None) -> Saved:
    """Check every entry and build the records. Raises `Damaged` where the format is broken."""
    encoder, factors = _read_encoder(document, functions), document.sections("random")
    names = [factor.text("group") for factor in factors]
    document.check("random", bool(names) and names == encoder.group_names, "one entry a grouping factor")
    random = tuple(
        _read_effects(document, factor, len(grouping.cells))
        for factor, grouping in zip(factors, encoder.groupings, strict=True)
    )
    model, selection = _read_model(document, random), _read_selection(document.section("selection"))
    return Saved(_read_named(document, model, encoder), selection, _read_summary(document, model))


def _read_encoder(document: Fields, functions: Mapping[str, Any] | None) -> Encoder:
    document.section("encoder")
    try:
        encoder = Encoder.from_json(read_tree(document.raw("encoder")), functions)
    except MixedSelError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise Damaged(f"its encoding of the terms can't be read ({error!r})") from error
    document.check("columns", len(document.names("columns")) == encoder.n_columns, "what the encoder makes")
    return encoder


def _read_named(document: Fields, model: Model, encoder: Encoder) -> NamedModel:
    data = document.section("data")
    classes = None if data.is_null("classes") else data.items("classes", str)
    data.check("classes", classes is None or len(classes) == 2, "a pair of labels")
    return NamedModel(
        model=model,
        family=_read_family(document.section("family"), model.theta),
        encoder=encoder,
        formula=document.text("formula"),
        term_names=document.names("terms"),
        column_names=document.names("columns"),
        response_name=data.text("response"),
        classes=None if classes is None else (classes[0], classes[1]),
        set_aside=tuple((item.text("name"), item.text("reason")) for item in data.sections("set_aside")),
        left_out=tuple(data.items("left_out", str)),
        nobs=data.count("nobs", minimum=1),
        n_dropped=data.count("n_dropped"),
        has_sizes=data.flag("has_sizes"),
    )


def _read_family(family: Fields, theta: float | None) -> Family:
    name = family.choice("name", FAMILIES)
    family.check("theta", (theta is not None) == FAMILIES[name].has_theta, f"right for the {name} family")
    link = family.choice("link", [link.name for link in FAMILIES[name].links])
    made = make_family(name, link, None if family.flag("estimates_theta") else theta)
    return replace(made, estimates_scale=family.flag("estimates_scale"))


def _read_effects(document: Fields, random: Fields, n_groups: int) -> RandomEffects:
    columns = random.positions("columns", INTERCEPT, len(document.names("columns")))
    q, blocks = len(columns), random.items("blocks", int)
    is_sound = len(blocks) == q and all(0 <= b <= j and blocks[b] == b for j, b in enumerate(blocks))
    random.check("blocks", is_sound, "the first effect of each effect's block")
    return RandomEffects(
        terms=random.positions("terms", 0, len(document.names("terms"))),
        columns=columns,
        cov=_read_covariance(random, q, finite=True),
        blups=random.array("blups", n_groups, q),
        blocks=np.array(blocks, np.intp),
    )


def _read_model(document: Fields, random: tuple[RandomEffects, ...]) -> Model:
    family, fixed, fit = document.section("family"), document.section("fixed"), document.section("fit")
    n_terms, n_columns = len(document.names("terms")), len(document.names("columns"))
    columns = fixed.positions("columns", INTERCEPT, n_columns)
    k = len(columns)
    return Model(
        fixed_terms=fixed.positions("terms", 0, n_terms),
        columns=columns,
        beta=fixed.array("estimates", k),
        cov_beta=_read_covariance(fixed, k, finite=False),
        random=random,
        scale=family.magnitude("scale"),
        llf=fit.number("llf"),
        converged=fit.flag("converged"),
        method=fit.choice("method", _FIT_METHODS),
        theta=None if family.is_null("theta") else family.magnitude("theta", positive=True),
        separated=fit.flag("separated"),
        saturated=fit.flag("saturated"),
    )


def _read_covariance(fields: Fields, size: int, *, finite: bool) -> Floats:
    matrix = fields.array("covariance", size, size, finite=finite)
    fields.check("covariance", not np.any(np.diag(matrix) < 0), "free of negative variances")
    return matrix


def _read_summary(document: Fields, model: Model) -> TrainingSummary:
    k, fit, factors = len(model.columns), document.section("fit"), document.sections("random")
    shaped = [(factor, len(e.blups), len(e.columns)) for factor, e in zip(factors, model.random, strict=True)]
    uncertainty = Uncertainty(
        tuple(factor.array("conditional_covariance", m, q, q) for factor, m, q in shaped),
        tuple(factor.array("sensitivity", m, q, k) for factor, m, q in shaped),
        document.symmetric("information", sum(m * q for _, m, q in shaped)) if len(shaped) > 1 else None,
    )
    variation = Variation(
        fixed=fit.magnitude("fixed_variance"),
        by_factor=tuple(factor.magnitude("variance") for factor in factors),
        noise=fit.magnitude("noise_variance"),
        column_sd=document.section("fixed").array("column_sd", k),
    )
    document.check("fit", variation.total > 0, "that of a response that varies")
    return TrainingSummary(uncertainty, variation)


def _read_selection(selection: Fields) -> Selection:
    return Selection(
        method=None if selection.is_null("method") else selection.text("method"),
        detail=selection.text("detail"),
        lam=selection.optional_number("lam"),
        alpha=selection.optional_number("alpha"),
        ridge=selection.magnitude("ridge"),
        n_candidates=selection.count("n_candidates"),
        kept=tuple(selection.items("kept", str)),
        unshrunk=tuple(selection.items("unshrunk", str)),
        shared=tuple(selection.items("shared", str)),
        exposed=tuple(selection.items("exposed", str)),
        tuning=None if selection.is_null("tuning") else _read_tuning(selection),
    )


def _read_tuning(selection: Fields) -> pd.DataFrame:
    columns = {column.text("name"): _read_column(column) for column in selection.sections("tuning")}
    selection.check("tuning", len({len(values) for values in columns.values()}) == 1, "a table")
    return pd.DataFrame(columns)


def _read_column(column: Fields) -> np.ndarray:
    kind = column.choice("type", ("number", "integer", "boolean"))
    if kind == "number":
        return column.numbers("values")
    if kind == "boolean":
        return np.array(column.items("values", bool), dtype=bool)
    values = column.items("values", int)
    column.check("values", all(abs(value) < 2**63 for value in values), "a list of 64-bit integers")
    return np.array(values, dtype=np.int64)
