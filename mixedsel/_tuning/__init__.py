"""Choosing a model: folds, held-out losses and criteria, and the search over α and ridge."""

from .folds import Fold, deal, from_labels, from_splitter
from .legs import Loss, Study
from .search import AUTO_ALPHAS, search

__all__ = ["AUTO_ALPHAS", "Fold", "Loss", "Study", "deal", "from_labels", "from_splitter", "search"]
