"""What a summary says: its sections as plain text cells, in lme4's order."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..._core.records import Floats, Indices, RandomEffects
from ..fitted import MOST_LISTED, NamedModel
from ..selection import Selection
from ..training import Variation
from .escape import printable

_METHODS = {
    "ML": "maximum likelihood",
    "REML": "REML",
    "PQL": "penalised quasi-likelihood (PQL)",
    "Laplace": "maximum likelihood (Laplace)",
    "quadrature": "maximum likelihood (quadrature)",
}
_MOST_CORRELATED = 5  #: random effects whose correlations fit beside their variances


@dataclass(frozen=True)
class Facts:
    """Labelled lines of text."""

    lines: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class NumberTable:
    """Formatted numbers under headers, with a name for each row or for none."""

    title: str
    names: Sequence[str]
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Report:
    title: str
    sections: Sequence[Facts | NumberTable]
    notes: Sequence[str]


def describe(named: NamedModel, selection: Selection, variation: Variation, df: Floats | None) -> Report:
    """Put a result into words and tables. `df` are Satterthwaite's, for t tests."""
    df = df if named.family.is_linear else None
    sections: list[Facts | NumberTable] = [
        Facts(list(_model_facts(named))),
        _fit_table(named, variation),
        Facts(list(_selection_facts(named, selection))),
        *_random_tables(named),
        Facts(list(_data_facts(named))),
        _fixed_table(named, df),
    ]
    kind = "Linear" if named.family.is_linear else "Generalised linear"
    title = f"{kind} mixed model fit by {_METHODS[named.model.method]}" + " and ridge" * (selection.ridge > 0)
    shown = [section for section in sections if isinstance(section, Facts) or section.rows]
    return Report(title, shown, list(_notes(named, selection)))


def _model_facts(named: NamedModel) -> Iterator[tuple[str, str]]:
    family = named.family
    yield "Formula", printable(named.formula)
    text = f"{family.name.replace('_', ' ')}, {family.link.name} link"
    if named.model.theta is not None:
        text += f", theta = {named.model.theta:.5g} ({'estimated' if family.estimates_theta else 'fixed'})"
    if family.estimates_scale and not family.is_linear:
        text += f", dispersion = {named.model.scale:.5g} (estimated)"
    yield "Family", text
    if named.classes is not None:
        failure, success = map(printable, named.classes)
        yield "Success", f"{printable(named.response_name)} = '{success}' (failure is '{failure}')"


def _fit_table(named: NamedModel, variation: Variation) -> NumberTable:
    likelihood = "REML logLik" if named.model.method == "REML" else "logLik"
    cells = [f"{value:.2f}" for value in (named.aic, named.bic, named.model.llf)]
    cells += [f"{value:.3f}" for value in (variation.marginal_share, variation.conditional_share)]
    return NumberTable("", (), ["AIC", "BIC", likelihood, "R2 marginal", "R2 conditional"], [cells])


def _selection_facts(named: NamedModel, selection: Selection) -> Iterator[tuple[str, str]]:
    if selection.method is None:
        yield "Selection", "none; the formula was fitted as written"
    else:
        yield "Selection", printable(selection.detail)
        candidates = _count(selection.n_candidates, "candidate term")
        slopes = f"{len(named.model.random_terms)} with a random slope"
        yield "Selected", f"{len(named.model.fixed_terms)} of {candidates}, {slopes}"
        if named.left_out:
            yield "Left out", listed(named.left_out)
    penalties = {"lambda": selection.lam, "alpha": selection.alpha, "ridge": selection.ridge or None}
    if used := [f"{name} = {value:.4g}" for name, value in penalties.items() if value is not None]:
        yield "Penalty", ", ".join(used)
    if selection.ridge and selection.unshrunk:
        yield "Unshrunk", listed(selection.unshrunk)
    if selection.kept:
        yield "Kept", listed(selection.kept)
    if named.set_aside:
        yield "Set aside", listed([f"{name} ({reason})" for name, reason in named.set_aside])


def _variances(named: NamedModel) -> tuple[list[str], list[float]]:
    """The label and the variance of every random effect."""
    random = named.model.random
    labels = [label for factor in range(len(random)) for label in named.effect_labels(factor)]
    return labels, [variance for effects in random for variance in np.diag(effects.cov).tolist()]


def _random_tables(named: NamedModel) -> Iterator[NumberTable]:
    model, (labels, variances) = named.model, _variances(named)
    names = list(map(printable, labels))
    if named.family.is_linear:
        names, variances = [*names, "Residual"], [*variances, model.scale]
    headers, columns = ["Variance", "Std.Dev."], [_numbers(variances), _numbers(np.sqrt(variances))]
    starts = np.cumsum([0] + [len(effects.columns) for effects in model.random]).tolist()
    pairs = [
        (start, *pair)
        for start, effects, blocks in zip(starts, model.random, model.apparent_blocks, strict=False)
        for pair in _correlations(effects, blocks)
    ]
    is_beside = all(row < _MOST_CORRELATED for _, _, row, _ in pairs)
    for start, column, row, text in pairs if is_beside else ():
        while len(columns) <= 2 + column:
            headers.append("Corr" if len(columns) == 2 else "")
            columns.append([""] * len(names))
        columns[2 + column][start + row] = text
    by = f" by {printable(named.group_names[0])}" if len(model.random) == 1 and model.n_random_effects else ""
    yield NumberTable(f"Random effects{by}", names, headers, _transpose(columns))
    if not is_beside:
        labels = [f"{names[start + i]}, {names[start + j]}" for start, i, j, _ in pairs]
        yield NumberTable(
            "Correlations of the random effects", labels, ["Corr"], [[pair[3]] for pair in pairs]
        )


def _correlations(effects: RandomEffects, blocks: Indices) -> Iterator[tuple[int, int, str]]:
    """Each pair of effects that share a block, with their correlation."""
    sd = np.sqrt(np.diag(effects.cov))
    for i, j in combinations(range(len(sd)), 2):
        if blocks[i] == blocks[j]:
            yield i, j, f"{effects.cov[i, j] / (sd[i] * sd[j]):.3f}" if sd[i] and sd[j] else "-"


def _data_facts(named: NamedModel) -> Iterator[tuple[str, str]]:
    dropped = f" ({_count(named.n_dropped, 'row')} dropped for missing values)" if named.n_dropped else ""
    yield "Rows", f"{named.nobs}{dropped}"
    factors = zip(named.model.random, named.group_names, strict=True)
    if counts := [f"{len(each.blups)} ({printable(name)})" for each, name in factors if len(each.columns)]:
        yield "Groups", ", ".join(counts)
    if references := named.encoder.reference_levels():
        yield "Reference", listed([f"{name} = {level}" for name, level in references.items()])


def _fixed_table(named: NamedModel, df: Floats | None) -> NumberTable:
    tidy = named.coefficients(0.95, df)
    columns = [
        _numbers(tidy["estimate"]),
        _numbers(tidy["std_error"]),
        [f"{z:.2g}" if abs(z) >= 1e4 else f"{z:.2f}" for z in tidy["statistic"]],
        ["<0.001" if p < 0.001 else f"{p:.3f}" for p in tidy["p_value"]],
        _numbers(tidy["conf_low"]),
        _numbers(tidy["conf_high"]),
    ]
    headers = ["Estimate", "Std.Err.", "z", "P>|z|", "[0.025", "0.975]"]
    title = "Fixed effects"
    if df is not None:
        columns.insert(2, [f"{value:.1f}" if value < 1000 else f"{value:.0f}" for value in df])
        headers[2:4], title = ["df", "t", "P>|t|"], f"{title}, with Satterthwaite's degrees of freedom"
    return NumberTable(title, list(map(printable, tidy.index)), headers, _transpose(columns))


def _notes(named: NamedModel, selection: Selection) -> Iterator[str]:
    model = named.model
    if not model.converged:
        yield "The fit did not converge, so these numbers may be wrong."
    if model.separated:
        yield "Separation: some terms predict the response perfectly. Their estimates are not reliable."
    if model.saturated:
        yield "Almost no residual variation is left: the variances were held at a bound and are not reliable."
    if named.singular:
        zero = [name for name, variance in zip(*_variances(named), strict=True) if variance == 0]
        cause = f"zero variance for {listed(zero)}" if zero else "the random effects are perfectly correlated"
        yield f"The fit is singular: {cause}."
    if model.has_correlations and not model.correlated:
        yield (
            "The correlations are not estimated: they follow from each slope varying about its column's "
            "mean. refit(correlated=True) estimates them."
        )
    if selection.ridge > 0:
        yield "The ridge penalty shrinks the fixed effects towards zero; refit() gives unshrunk estimates."
    if note := selection_note(selection):
        yield note


def selection_note(selection: Selection) -> str | None:
    """What the way that a model was chosen does to its inference."""
    if selection.method == "split" and selection.shared:
        exposed = f"That leaves out {listed(selection.exposed)}." if selection.exposed else "All of these do."
        return (
            "The terms were selected on one part of the groups, and estimated on the other, but the parts "
            f"share groups of {listed(selection.shared)}. So the intervals and p-values are valid after "
            f"selection only for terms that vary within those groups and have no slope by them. {exposed}"
        )
    if selection.method == "split":
        return (
            "The intervals and p-values are valid after selection: the terms were selected on one part of "
            "the groups, and estimated on the other."
        )
    if selection.method is None:
        return None
    return (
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


def listed(names: Sequence[str]) -> str:
    rest = f" and {len(names) - MOST_LISTED} more" if len(names) > MOST_LISTED else ""
    return ", ".join(map(printable, names[:MOST_LISTED])) + rest
