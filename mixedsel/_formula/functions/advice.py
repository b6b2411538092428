"""What to write in place of a function that a formula cannot call."""

from __future__ import annotations

import difflib

from ..._core.errors import MixedSelError
from .transforms import BUILT_IN

_ADVICE = {
    "s lo gam pspline smooth loess": "There are no penalised smooths; use a spline such as ns(x, df=4).",
    "te ti t2": "There are no penalised smooths; for a surface, cross splines: ns(x, df=3)*ns(z, df=3).",
    "rcs cr nsk": "Use a natural spline; ns(x, df=4) is a restricted cubic spline with 5 knots.",
    "pol polym": "For a polynomial write poly(x, 2), with a term for each variable.",
    "strata": "For an intercept in each stratum write factor(x), or make it the group: (1 | x).",
    "cluster frailty Error re": "The group goes after a bar, as in 'y ~ x + (1 | g)'.",
    "ar1 us cs diag toep": "Random effects are correlated, as in (1 + x | g), or not, as in (1 + x || g).",
    "Surv": "There are no survival models; for events in intervals use family='cloglog' or 'poisson'.",
    "interaction": "For the combinations of factors write a:b.",
    "lag lead diff cumsum rank": "It depends on other rows, so compute it as a column first.",
    "ln": "The natural logarithm is log(x).",
    "logit qlogis": "Write it out, as log(p / (1 - p)).",
    "as.integer as.double": "Use as.numeric(x), inside floor() if need be.",
    "as.character": "For a factor write factor(x).",
    "seq rep quantile": "Write the values out, as in c(0, 5, 10), or name a list that you have computed.",
}
_BY_NAME = {name: advice for names, advice in _ADVICE.items() for name in names.split()}


def unknown_function(name: str) -> MixedSelError:
    """The error for a call of something that is neither built in nor the caller's."""
    if name in ("offset", "cbind"):
        return MixedSelError(f"{name}() is out of place; write 'cbind(s, f) ~ x + offset(log(t)) | g'.")
    advice = _BY_NAME.get(name) or _misspelling(name) or "Define it, or compute the column beforehand."
    return MixedSelError(
        f"The formula calls {name!r}, which is neither a built-in transform nor a function defined where "
        f"the fit is called. {advice}"
    )


def _misspelling(name: str) -> str:
    """Short names are all somewhat alike, so only a slip of about one letter counts."""
    alike = (each for each in BUILT_IN if abs(len(each) - len(name)) <= 1)
    known = {each.lower(): each for each in sorted(alike) if not (name.islower() and each[0].isupper())}
    nearest = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.75)
    return f"Did you mean {known[nearest[0]]!r}?" if nearest else ""
