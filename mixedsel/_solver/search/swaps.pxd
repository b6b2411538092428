from ..linalg.dense cimport idx
from ..model.covariance cimport Covariance
from ..model.likelihood cimport Likelihood
from ..model.state cimport Rules, State
from .block cimport Block
from .moves cimport Moves
from .neighbours cimport Neighbours
from .pricer cimport Pricer


cdef class Swaps:
    cdef Pricer pricer
    cdef Likelihood likelihood
    cdef Covariance covariance
    cdef Rules rules
    cdef Moves moves
    cdef Block block, removed
    cdef Neighbours neighbours
    cdef State wide  # the model, then the shortlist in further slots
    cdef idx[::1] term_of  # by column
    cdef idx round  # counts calls of `propose`
    cdef idx[::1] listed, priced  # by term: the last round in which it was
    cdef double[:, ::1] inverse  # H⁻¹
    cdef double[:, ::1] loadings  # by shortlisted column: its regression on the model's columns
    cdef double[:, ::1] scratch
    cdef double[::1] left  # by shortlisted column: the part of xᵀV⁻¹x that the model's columns leave
    cdef idx[:, ::1] transfers  # an effect, and the slot of a neighbour that could take its variance
    cdef idx n_transfers
    cdef double[::1] link  # by group, from `Products.link`

    cdef int propose(self, State state) except -1 nogil
    cdef int _shortlist(self, State state) except -1 nogil
    cdef idx _closest_unlisted(self, State state) except -2 nogil
    cdef int _list(self, State state, idx term) except -1 nogil
    cdef int _regress(self, State state) except -1 nogil
    cdef double _entry(self, State state, idx slot) except? -1 nogil
    cdef int _propose_entries(self, State state) except -1 nogil
    cdef int _propose_whole_term(self, State state, idx first, idx size) except -1 nogil
    cdef int _propose_swaps(self, State state, idx slot) except -1 nogil
    cdef double _swap_squares(self, State state, idx slot, idx rival, double* beta) except? -1 nogil
    cdef int _list_transfers(self, State state) except -1 nogil
    cdef bint _may_trade(self, idx term, idx factor) except -1 nogil
    cdef int _propose_transfer(self, State state, idx transfer) except -1 nogil
    cdef double _price_transfer(self, State state, idx transfer, double* gamma) except? -1 nogil
