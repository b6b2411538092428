"""The part of a result that stands without the training rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from .._core.criteria import count_parameters
from .._core.records import INTERCEPT, Floats, Indices, Model, Sample
from .._design import Design, Encoder, lme4_formula
from .._families import Family

INTERCEPT_NAME = "Intercept"
MOST_LISTED = 10  #: names in one sentence
#: The BLUPs lack a dimension when, with columns of unit length, a singular value is below this.
_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class NamedModel:
    """A model with its names and its encoding of new data, cut down to the selected terms.

    The model's terms index `term_names`; its columns index `column_names` and what `encoder` returns.
    """

    model: Model
    family: Family
    encoder: Encoder
    formula: str  #: the chosen model, in lme4's syntax
    term_names: tuple[str, ...]
    column_names: tuple[str, ...]
    response_name: str
    classes: tuple[str, str] | None  #: the labels of failure and success
    set_aside: tuple[tuple[str, str], ...]  #: what was no candidate, each with its reason
    left_out: tuple[str, ...]  #: the candidates that were not selected, if they are few
    nobs: int
    n_dropped: int
    has_sizes: bool  #: a response's distribution depends on its row's weight or number of trials

    @property
    def group_names(self) -> list[str]:
        return self.encoder.group_names

    @property
    def fixed_names(self) -> list[str]:
        return self.names(self.model.columns)

    @property
    def n_parameters(self) -> int:
        return count_parameters(self.model, self.family.n_dispersions)

    @property
    def aic(self) -> float:
        return -2 * float(self.model.llf) + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        return -2 * float(self.model.llf) + float(np.log(self.nobs)) * self.n_parameters

    @property
    def singular(self) -> bool:
        """Whether a variance is zero, or a block's covariance lacks rank."""
        return any(
            np.any(np.diag(effects.cov) == 0)
            or any(_lack_rank(effects.blups[:, effects.blocks == block]) for block in _wide(effects.blocks))
            for effects in self.model.random
        )

    def group_labels(self, factor: int) -> pd.Index:
        return self.encoder.groupings[factor].labels.copy(deep=True)

    def random_names(self, factor: int) -> list[str]:
        return self.names(self.model.random[factor].columns)

    def effect_labels(self, factor: int) -> list[str]:
        """The names of a factor's random effects, with the factor's own where there are several."""
        by = f" | {self.group_names[factor]}" * (len(self.model.random) > 1)
        return [name + by for name in self.random_names(factor)]

    def names(self, columns: Indices) -> list[str]:
        return [INTERCEPT_NAME if column == INTERCEPT else self.column_names[column] for column in columns]

    def coefficients(self, level: float, df: Floats | None = None) -> pd.DataFrame:
        """The fixed effects with their Wald tests and intervals: by the t distribution, if there are `df`."""
        estimate = pd.Series(self.model.beta, index=self.fixed_names, dtype=float, copy=True)
        error, freedom = np.sqrt(np.diag(self.model.cov_beta)), np.inf if df is None else df
        statistic, margin = estimate / error, t_quantile(freedom, (1 - level) / 2) * error
        columns = {"estimate": estimate, "std_error": error} | ({} if df is None else {"df": df})
        columns |= {"statistic": statistic, "p_value": two_sided_p(statistic.to_numpy(), freedom)}
        columns |= {"conf_low": estimate - margin, "conf_high": estimate + margin}
        return pd.DataFrame(columns).rename_axis("term")


def t_quantile(df: Floats | float, tail: Floats | float) -> Floats:
    """The value that t exceeds with probability `tail`. Infinite `df` give exactly the normal's."""
    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))


def two_sided_p(statistic: Floats, df: Floats | float) -> Floats:
    below = -np.abs(statistic)
    return 2 * np.where(np.isinf(df), special.ndtr(below), special.stdtr(df, below))


def _wide(blocks: Indices) -> Indices:
    """The blocks of several effects."""
    return np.flatnonzero(np.bincount(blocks) > 1)


def _lack_rank(blups: Floats) -> bool:
    """Whether the random effects' covariance is singular, from the BLUPs, which span what it spans.

    The correlations cannot tell: they tend to ±1 as a column moves away from zero, and lose their digits
    twice as fast as the BLUPs do. A refit sets a negligible direction to exactly zero.
    """
    lengths = np.linalg.norm(blups, axis=0)
    return not lengths.all() or bool(np.linalg.matrix_rank(blups / lengths, tol=_ROUNDING) < len(lengths))


def name_model(design: Design, family: Family, model: Model) -> NamedModel:
    """Cut a design down to what one model uses."""
    columns = design.terms.columns_of(terms := model.terms)
    return NamedModel(
        model=renumber(model, terms, columns),
        family=family,
        encoder=design.encoder.subset(terms),
        formula=lme4_formula(design, model),
        term_names=tuple(design.term_names[term] for term in terms),
        column_names=tuple(design.column_names[column] for column in columns),
        response_name=design.response_name,
        classes=design.classes,
        set_aside=tuple(design.set_aside.items()),
        left_out=_left_out(design, model),
        nobs=design.sample.nobs,
        n_dropped=design.n_dropped,
        has_sizes=_has_sizes(design.sample, family),
    )


def _left_out(design: Design, model: Model) -> tuple[str, ...]:
    if design.terms.n_fixed - len(model.fixed_terms) > MOST_LISTED:
        return ()
    return tuple(
        design.term_names[term] for term in range(design.terms.n_fixed) if term not in model.fixed_terms
    )


def renumber(model: Model, terms: Indices, columns: Indices) -> Model:
    """The same model, for a design that holds only the given terms and columns."""

    def local(listed: Indices) -> Indices:
        return np.where(listed == INTERCEPT, INTERCEPT, np.searchsorted(columns, listed))

    random = tuple(
        replace(effects, terms=np.searchsorted(terms, effects.terms), columns=local(effects.columns))
        for effects in model.random
    )
    fixed_terms = np.searchsorted(terms, model.fixed_terms)
    return replace(model, fixed_terms=fixed_terms, columns=local(model.columns), random=random)


def _has_sizes(sample: Sample, family: Family) -> bool:
    return row_sizes(sample, family) is not None if sample.surrogate is None else sample.surrogate.is_weighted


def row_sizes(sample: Sample, family: Family) -> Floats | None:
    """Each row's trials or weight; None if no row's distribution differs from that of a unit one."""
    sizes = family.sizes(sample)
    return sizes if sizes is not None and np.any((sizes != 1) & (sample.weights > 0)) else None
