"""Bring the contents of an older file up to the present format. docs/saving.md lists the differences."""

from __future__ import annotations

from typing import Any

from .fields import Fields

VERSION = 2


def migrate(model: Fields, raw: dict[str, Any], version: int) -> Fields:
    """`model` is the checked view of `raw`, which is left as it is."""
    return Fields(_from_version_1(model, raw), "model") if version == 1 else model


def _from_version_1(model: Fields, raw: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has one grouping factor, whose effects are all correlated or all uncorrelated."""
    factors = model.sections("random")
    model.check("random", len(factors) == 1, "a list of one grouping factor")
    q, correlated = len(factors[0].items("columns", int)), factors[0].flag("correlated")
    added = {
        "blocks": [0] * q if correlated else list(range(q)),
        "variance": model.section("fit").magnitude("random_variance"),
    }
    groups, n_terms = model.section("encoder").raw("groups"), len(model.names("terms"))
    return raw | {
        "encoder": raw["encoder"] | {"groups": [groups]},
        "data": {"left_out": []} | _section(model, "data"),
        "fixed": {"terms": list(range(n_terms))} | _section(model, "fixed"),
        "random": [raw["random"][0] | added],
        "selection": {"unshrunk": [], "shared": [], "exposed": []} | _section(model, "selection"),
    }


def _section(model: Fields, key: str) -> dict[str, Any]:
    model.section(key)
    return model.raw(key)
