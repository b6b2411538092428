"""What a summary says: its sections as plain text cells, in lme4's order."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from .escape import printable

if TYPE_CHECKING:
    from ..fitted import Core
    from ..result import Result
    from ..selection import Selection

_METHODS = {
    "ML": "maximum likelihood",
    "REML": "REML",
    "PQL": "penalised quasi-likelihood (PQL)",
    "Laplace": "maximum likelihood (Laplace)",
    "quadrature": "maximum likelihood (quadrature)",
}
_MOST_LISTED = 10  #: names in one sentence; the rest are counted
_MOST_CORRELATED = 5  #: random effects whose correlations fit beside their variances


@dataclass(frozen=True)
class Facts:
    """Labelled lines of text."""

    lines: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Table:
    """Formatted numbers under headers, with a name for each row or for none."""

    title: str
    names: Sequence[str]
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Report:
    title: str
    sections: Sequence[Facts | Table]
    notes: Sequence[str]


def describe(result: Result) -> Report:
    """Put a result into words and tables."""
    core, selection = result._core, result._selection
    sections: list[Facts | Table] = [
        Facts(list(_model_facts(core))),
        _fit_table(result),
        Facts(list(_selection_facts(core, selection))),
        *_random_tables(result),
        Facts(list(_data_facts(core))),
        _fixed_table(result),
    ]
    kind = "Linear" if core.family.is_linear else "Generalised linear"
    title = f"{kind} mixed model fit by {_METHODS[core.model.method]}" + " and ridge" * (selection.ridge > 0)
    shown = [section for section in sections if isinstance(section, Facts) or section.rows]
    return Report(title, shown, list(_notes(result)))


def _model_facts(core: Core) -> Iterator[tuple[str, str]]:
    family = core.family
    yield "Formula", printable(core.formula)
    text = f"{family.name.replace('_', ' ')}, {family.link.name} link"
    if core.model.theta is not None:
        text += f", theta = {core.model.theta:.5g} ({'estimated' if family.estimates_theta else 'fixed'})"
    if family.estimates_scale and not family.is_linear:
        text += f", dispersion = {core.model.scale:.5g} (estimated)"
    yield "Family", text
    if core.classes is not None:
        failure, success = map(printable, core.classes)
        yield "Success", f"{printable(core.response_name)} = '{success}' (failure is '{failure}')"


def _fit_table(result: Result) -> Table:
    likelihood = "REML logLik" if result._core.model.method == "REML" else "logLik"
    cells = [f"{value:.2f}" for value in (result.aic, result.bic, result.llf)]
    cells += [f"{value:.3f}" for value in (result.rsquared_marginal, result.rsquared_conditional)]
    return Table("", (), ["AIC", "BIC", likelihood, "R2 marginal", "R2 conditional"], [cells])


def _selection_facts(core: Core, selection: Selection) -> Iterator[tuple[str, str]]:
    if selection.method is None:
        yield "Selection", "none; the formula was fitted as written"
    else:
        yield "Selection", printable(selection.detail)
        candidates = _count(selection.n_candidates, "candidate term")
        slopes = f"{len(core.model.random_terms)} with a random slope"
        yield "Selected", f"{len(core.model.fixed_terms)} of {candidates}, {slopes}"
    penalties = {"lambda": selection.lam, "alpha": selection.alpha, "ridge": selection.ridge or None}
    if used := [f"{name} = {value:.4g}" for name, value in penalties.items() if value is not None]:
        yield "Penalty", ", ".join(used)
    if selection.ridge and selection.unshrunk:
        yield "Unshrunk", _listed(selection.unshrunk)
    if selection.kept:
        yield "Kept", _listed(selection.kept)
    if core.set_aside:
        yield "Set aside", _listed([f"{name} ({reason})" for name, reason in core.set_aside])


def _random_tables(result: Result) -> Iterator[Table]:
    core, model = result._core, result._core.model
    names, variances = list(map(printable, core.random_names)), list(np.diag(model.cov_re))
    q, correlations = len(names), _correlations(model.cov_re)
    if core.family.is_linear:
        names, variances = [*names, "Residual"], [*variances, model.scale]
    headers, columns = ["Variance", "Std.Dev."], [_numbers(variances), _numbers(np.sqrt(variances))]
    if model.has_correlations and q <= _MOST_CORRELATED:
        for column in range(q - 1):
            headers.append("" if column else "Corr")
            columns.append(
                [correlations[row][column] if column < row < q else "" for row in range(len(names))]
            )
    yield Table(f"Random effects by {printable(core.group_name)}", names, headers, _transpose(columns))
    if model.has_correlations and q > _MOST_CORRELATED:
        pairs = list(combinations(range(q), 2))
        labels, cells = (
            [f"{names[i]}, {names[j]}" for i, j in pairs],
            [[correlations[i][j]] for i, j in pairs],
        )
        yield Table("Correlations of the random effects", labels, ["Corr"], cells)


def _correlations(covariance: np.ndarray) -> list[list[str]]:
    sd = np.sqrt(np.diag(covariance))
    divisor = np.where(sd > 0, sd, np.nan)
    matrix = covariance / np.outer(divisor, divisor)
    return [["-" if np.isnan(value) else f"{value:.3f}" for value in row] for row in matrix]


def _data_facts(core: Core) -> Iterator[tuple[str, str]]:
    dropped = f" ({_count(core.n_dropped, 'row')} dropped for missing values)" if core.n_dropped else ""
    yield "Rows", f"{core.nobs}{dropped}"
    if len(core.model.random_columns):
        yield "Groups", f"{len(core.model.blups)} ({printable(core.group_name)})"


def _fixed_table(result: Result) -> Table:
    tidy = result.tidy()
    columns = [
        _numbers(tidy["estimate"]),
        _numbers(tidy["std_error"]),
        [f"{z:.2g}" if abs(z) >= 1e4 else f"{z:.2f}" for z in tidy["statistic"]],
        ["<0.001" if p < 0.001 else f"{p:.3f}" for p in tidy["p_value"]],
        _numbers(tidy["conf_low"]),
        _numbers(tidy["conf_high"]),
    ]
    headers = ["Estimate", "Std.Err.", "z", "P>|z|", "[0.025", "0.975]"]
    return Table("Fixed effects", list(map(printable, tidy.index)), headers, _transpose(columns))


def _notes(result: Result) -> Iterator[str]:
    model, selection = result._core.model, result._selection
    if not model.converged:
        yield "The fit did not converge, so these numbers may be wrong."
    if model.separated:
        yield "Separation: some terms predict the response perfectly. Their estimates are not reliable."
    if model.saturated:
        yield "Almost no residual variation is left: the variances were held at a bound and are not reliable."
    if result.singular:
        zero = [
            name for name, v in zip(result._core.random_names, np.diag(model.cov_re), strict=True) if v == 0
        ]
        cause = (
            f"zero variance for {_listed(zero)}" if zero else "the random effects are perfectly correlated"
        )
        yield f"The fit is singular: {cause}."
    if model.has_correlations and not model.correlated:
        yield (
            "The correlations are not estimated: they follow from each slope varying about its column's "
            "mean. refit(correlated=True) estimates them."
        )
    if selection.ridge > 0:
        yield "The ridge penalty shrinks the fixed effects towards zero; refit() gives unshrunk estimates."
    if selection.method == "split":
        yield (
            "The intervals and p-values are valid after selection: the terms were selected on one part of "
            "the groups, and estimated on the other."
        )
    elif selection.method is not None:
        yield (
            "The p-values ignore the selection, as do the standard errors and intervals, so they overstate "
            "the evidence. mixedsel.split_inference() allows for it."
        )


def _numbers(values: Iterable[float]) -> list[str]:
    """Format a column with its decimal points aligned or, if its values differ too much for that, singly."""
    values = list(values)
    sizes = [abs(value) for value in values if value != 0 and np.isfinite(value)] or [1.0]
    if min(sizes) >= 0.01 and max(sizes) < min(1e7, 1e4 * min(sizes)):
        decimals = int(np.clip(4 - np.floor(np.log10(min(sizes))), 0, 4))
        return [f"{value:.{decimals}f}" for value in values]
    return list(map(_number, values))


def _number(value: float) -> str:
    if value == 0 or 1000 <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.4g}".rstrip(".") if 0.001 <= abs(value) < 1000 else f"{value:.2e}"


def _transpose(columns: Sequence[Sequence[str]]) -> list[tuple[str, ...]]:
    return list(zip(*columns, strict=True))


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _listed(names: Sequence[str]) -> str:
    rest = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(map(printable, names[:_MOST_LISTED])) + rest
