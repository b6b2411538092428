"""Response distributions and their links: a class for each family, with all that Python knows of it."""

from .base import Derivatives, Family, refuse
from .density import Density
from .lookup import FAMILIES, make_family, resolve_family

__all__ = ["FAMILIES", "Density", "Derivatives", "Family", "make_family", "refuse", "resolve_family"]
