"""Choosing a model: held-out losses and criteria, the search over α and ridge, and the default rule."""

from .auto import choose_automatically, find_group_level, may_need_folds, plausible_slopes
from .folds import Fold, deal, from_labels, from_splitter
from .optimum import FEW_CANDIDATES, Plan, find_optimum
from .search import AUTO_ALPHAS, Tuned, search
from .segments import Loss, Study, make_study

__all__ = [
    "AUTO_ALPHAS",
    "FEW_CANDIDATES",
    "Fold",
    "Loss",
    "Plan",
    "Study",
    "Tuned",
    "choose_automatically",
    "deal",
    "find_group_level",
    "find_optimum",
    "from_labels",
    "from_splitter",
    "make_study",
    "may_need_folds",
    "plausible_slopes",
    "search",
]
