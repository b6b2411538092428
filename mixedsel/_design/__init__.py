"""From a formula and a data frame to checked arrays, and back again for new data."""

from .._data.frames import as_table
from .build import build_design
from .encoder import Encoder, NewRows
from .powers import with_lower_powers
from .records import Design
from .samples import align_rows, held_out_sample, take_rows
from .spelling import find_factor, find_terms, lme4_formula

__all__ = [
    "Design",
    "Encoder",
    "NewRows",
    "align_rows",
    "as_table",
    "build_design",
    "find_factor",
    "find_terms",
    "held_out_sample",
    "lme4_formula",
    "take_rows",
    "with_lower_powers",
]
