from ..linalg.dense cimport idx
from ..model.covariance cimport Covariance
from ..model.likelihood cimport Likelihood
from ..model.state cimport Rules, State
from .pricer cimport Pricer

cdef enum:
    MOST_PRICED = 12  # bundles priced exactly at each step


cdef class Joint:
    cdef Pricer pricer
    cdef Likelihood likelihood
    cdef Covariance covariance
    cdef Rules rules
    cdef State wide  # the model, then the shortlisted bundles' columns in further slots
    cdef idx max_terms, n_listed, n_members
    cdef const idx[::1] term, partner, first_contrast, first_entry, column  # as in `Bundles`
    cdef double[::1] weight  # by entry, for standardised columns
    cdef idx listed[MOST_PRICED]  # the shortlist, best first
    cdef double worth[MOST_PRICED]
    cdef idx[::1] members, slots  # one bundle's absent terms, parents first, and their slots in `wide`
    cdef double[:, ::1] loadings  # by further slot: L⁻¹ XᵀV⁻¹x, where L Lᵀ = XᵀV⁻¹X over the model's columns
    cdef double[:, ::1] system
    cdef double[::1] right, floor

    cdef bint propose(self, State state) except -1 nogil
    cdef bint _gather(self, State state, idx bundle) except -1 nogil
    cdef int _add_member(self, State state, idx term) except -1 nogil
    cdef double _contrast_gain(self, idx bundle) except? -1 nogil
    cdef double _worth(self, double gain) except? -1 nogil
    cdef int _shortlist(self, State state) except -1 nogil
    cdef int _load(self, State state) except -1 nogil
    cdef double _price(self, State state) except? -1 nogil
