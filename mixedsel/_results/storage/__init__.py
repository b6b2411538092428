"""Saved models: versioned JSON that holds no training rows and no code."""

from .document import Saved
from .file import File, read, write

__all__ = ["File", "Saved", "read", "write"]
