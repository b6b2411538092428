from ..linalg.dense cimport idx
from ..model.likelihood cimport Likelihood
from ..model.products cimport Moments
from ..model.rows cimport Rows
from ..model.state cimport Rules, State
from .block cimport Block, Prices
from .moves cimport Moves
from .scan cimport Scan
from .working_set cimport WorkingSet


cdef class Pricer:
    cdef Rows rows
    cdef Rules rules
    cdef Likelihood likelihood
    cdef Scan scan
    cdef WorkingSet working  # None if the columns are few
    cdef Moments moments  # the scan's, or the working set's
    cdef bint narrow  # they are the working set's
    cdef Block block
    cdef Moves moves
    cdef bint proximal
    cdef idx screen, n_strong
    cdef idx[::1] strong  # the absent terms that were priced, best score first
    cdef idx[::1] columns
    cdef unsigned char[::1] collinear  # by term: refused entry since a term last left
    cdef double[::1] score  # along `strong`
    cdef double[::1] joint_change  # by term of several columns: the price of its fixed effects
    cdef double[:, ::1] variance_change  # by factor and term: the price of gaining its slope, or of losing it
    cdef double[:, ::1] variance_start  # by factor and column
    cdef double[::1] bound  # by column, on its score
    cdef double[:, ::1] gram  # of one term's columns, as are the next two
    cdef double[::1] slope, floor

    cdef int prepare(self, State state) except -1 nogil
    cdef int note_collinear(self, idx term) except -1 nogil
    cdef int forget_collinear(self) except -1 nogil
    cdef int _price(self, Prices* out, idx factor, idx column, double beta, double gamma,
                    bint may_vary) except -1 nogil
    cdef int price_active(self, State state) except -1 nogil
    cdef int _price_active_term(self, State state, idx first, idx stop) except -1 nogil
    cdef double _price_slope(self, State state, idx first, idx stop, idx factor) except? -1 nogil
    cdef double slopes_loss(self, State state, idx term, idx kept) except? -1 nogil
    cdef idx best_factor(self, idx term) except -1 nogil
    cdef int price_absent(self, State state) except -1 nogil
    cdef double _rank(self, State state, bint narrow) except? -1 nogil
    cdef idx _place(self, idx column) noexcept nogil
    cdef int price_absent_term(self, State state, idx term) except -1 nogil
    cdef double _score(self, idx term) except? -1 nogil
    cdef double slope_score(self, idx factor, idx term) except -1 nogil
    cdef double _variance_score(self, idx factor, idx place) except -1 nogil
    cdef double _joint_change(self, idx term) except? -1 nogil
