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
    groups = model.section("encoder").raw("groups")
    encoder = {**raw["encoder"], "groups": [groups]}
    return {**raw, "encoder": encoder, "random": [{**raw["random"][0], **added}]}
