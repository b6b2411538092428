from ..forms.one_products cimport OneFactorProducts
from ..linalg.dense cimport idx
from ..model.products cimport Moments
from ..model.rows cimport Rows
from ..model.state cimport Rules, State


cdef class WorkingSet:
    cdef Rows rows
    cdef Rules rules
    cdef OneFactorProducts products
    cdef Moments moments  # by place in the rows' extract
    cdef object always, price  # by column
    cdef idx size
    cdef idx[::1] columns
    cdef double[::1] residual  # V⁻¹r at the last full sweep, with unit length
    cdef double cut  # the z of the best column that was left out then
    cdef double best  # the z of the best term when they were last ranked
    cdef double bar  # the z that a column outside the set may have by now
    cdef bint chosen, copied
    cdef double largest  # of the best z, since the full sweep

    cdef int choose(self, State state, double[::1] bound, double best_score) except -1 nogil
    cdef bint sweep(self) except -1 nogil
    cdef bint suffices(self, double best_score) except -1 nogil
