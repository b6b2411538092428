"""The methods of the selection study. Each is tuned on validation rows, and predicts those rows."""

from __future__ import annotations

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import rscript

import mixedsel

ALPHAS, MAX_TERMS = (0.6, 0.8, 1.0), 25


class Draw(NamedTuple):
    data: pd.DataFrame
    validation: pd.DataFrame
    truth: Any

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        return self.data.iloc[:, 2:].to_numpy(), self.validation.iloc[:, 2:].to_numpy()


class Choice(NamedTuple):
    roles: np.ndarray  # by predictor: 0 absent, 1 fixed, 2 fixed and random
    eta: np.ndarray  # the linear predictor on the validation rows


def roles(model: Any, names: pd.Index) -> np.ndarray:
    return 1 * names.isin(model.fixed_terms) + names.isin(model.random_terms)


def choice_of(draw: Draw, result: mixedsel.Result) -> Choice:
    eta = result.predict(draw.validation, type="link").to_numpy()
    return Choice(roles(result, draw.truth.params.index), eta)


def _best(draw: Draw, etas: np.ndarray) -> int:
    """The row of `etas` with the least validation deviance."""
    y = draw.validation["y"].to_numpy()
    losses = (y - etas) ** 2 if draw.truth.family == "gaussian" else np.logaddexp(0, etas) - y * etas
    return int(np.nanargmin(losses.sum(axis=1)))


def _best_linear(draw: Draw, intercepts: np.ndarray, slopes: np.ndarray) -> Choice:
    etas = intercepts[:, None] + slopes @ draw.matrices()[1].T
    best = _best(draw, etas)
    return Choice(1 * (slopes[best] != 0), etas[best])


def ours(draw: Draw, **options: Any) -> Choice:
    options |= {"validation": draw.validation, "alpha": ALPHAS, "max_terms": MAX_TERMS, "n_jobs": 1}
    return choice_of(draw, mixedsel.fit("y ~ . | group", draw.data, draw.truth.family, **options))


def oracle(draw: Draw) -> Choice:
    fixed, random = " + ".join(draw.truth.fixed_terms), " + ".join(draw.truth.random_terms)
    formula = f"y ~ {fixed} + (1 + {random} || group)"
    return choice_of(draw, mixedsel.fit(formula, draw.data, draw.truth.family, select=None))


def lasso(draw: Draw) -> Choice:
    """A lasso path without random effects, until it has 100 predictors."""
    from sklearn.linear_model import Lasso, LogisticRegression

    x, y = np.asfortranarray(draw.matrices()[0]), draw.data["y"].to_numpy()
    top, intercepts, slopes = np.abs(x.T @ (y - y.mean())).max(), [], []
    linear = Lasso(warm_start=True, tol=1e-3)
    for penalty in top * np.geomspace(1, 0.02, 30):
        if draw.truth.family == "gaussian":
            model = linear.set_params(alpha=penalty / len(y))
        else:
            model = LogisticRegression(C=1 / penalty, l1_ratio=1, solver="liblinear", intercept_scaling=100)
        model.fit(x, y)
        intercepts.append(np.ravel(model.intercept_)[0])
        slopes.append(model.coef_.ravel().copy())
        if np.count_nonzero(slopes[-1]) >= 100:
            break
    return _best_linear(draw, np.array(intercepts), np.array(slopes))


def abess(draw: Draw) -> Choice:
    """The best subset of each size, without random effects, until the validation loss has turned."""
    from abess.linear import LinearRegression, LogisticRegression

    (x, _), y = draw.matrices(), draw.data["y"].to_numpy()
    kind = LinearRegression if draw.truth.family == "gaussian" else LogisticRegression
    intercepts, slopes = [], []
    for size in range(min(MAX_TERMS, x.shape[1], len(y) // 2) + 1):
        model = kind(support_size=[size]).fit(x, y)
        intercepts.append(float(model.intercept_))
        slopes.append(model.coef_)
        choice = _best_linear(draw, np.array(intercepts), np.array(slopes))
        if size >= choice.roles.sum() + 5:
            break
    return choice


_GLMMSEL = """
unlist(lapply(alphas, function(alpha) {{
  fit <- glmmsel::glmmsel(x, y, group, "{family}", local.search = {search}, max.nnz = {most}, alpha = alpha)
  eta <- as.matrix(predict(fit, x_new, group_new))
  rbind((fit$beta != 0) + (fit$gamma != 0), eta)
}}))
"""


def glmmsel(draw: Draw) -> Choice:
    """With its local search at high correlation, as in the paper."""
    x, x_new = draw.matrices()
    search = "TRUE" if draw.truth.rho > 0.5 else "FALSE"
    script = _GLMMSEL.format(family=draw.truth.family, search=search, most=MAX_TERMS)
    groups = {"group": draw.data["group"], "group_new": draw.validation["group"]}
    models = rscript.run(script, x=x, y=draw.data["y"], x_new=x_new, alphas=ALPHAS, **groups)
    all_roles, etas = np.split(models.reshape(-1, x.shape[1] + len(x_new)), [x.shape[1]], axis=1)
    best = _best(draw, etas)
    return Choice(all_roles[best], etas[best])


METHODS: dict[str, Callable[[Draw], Choice]] = {
    "mixedsel": ours,
    "no local search": lambda draw: ours(draw, local_search=False),
    "oracle": oracle,
    "lasso": lasso,
    "abess": abess,
    "glmmsel": glmmsel,
}


def is_installed(method: str) -> bool:
    if method == "glmmsel":
        return rscript.has("glmmsel")
    return find_spec({"lasso": "sklearn", "abess": "abess"}.get(method, "mixedsel")) is not None
