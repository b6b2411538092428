from ..linalg.dense cimport idx
from ..model.likelihood cimport Likelihood
from ..model.products cimport Moments, Products
from ..model.rows cimport Columns, Rows
from .block cimport Block


cdef class Scan:
    cdef Rows rows
    cdef Likelihood likelihood
    cdef Products products
    cdef Moments moments
    cdef bint swept
    cdef bint has_all  # a sweep leaves every column in the panel, in order
    cdef Columns listed, wanted  # the panel's columns otherwise, and those to measure next
    cdef idx[::1] place  # by column, where it last stood in `listed`

    cdef int prepare(self) except -1 nogil
    cdef int sweep(self) except -1 nogil
    cdef int expect(self, const idx* columns, idx count) except -1 nogil
    cdef int fetch(self, Block block, idx factor, idx column, double beta) except -1 nogil
    cdef int fetch_centred(self, Block block, idx factor, idx column) except -1 nogil
    cdef bint _is_listed(self, idx column) except -1 nogil
    cdef idx _place(self, idx column) except -1 nogil
