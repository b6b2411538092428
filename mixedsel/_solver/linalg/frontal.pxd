from .dense cimport idx
from .grouping cimport GroupIndex
from .submatrix cimport Submatrix


cdef class FrontalCholesky:
    cdef GroupIndex grouping
    cdef object nesting
    cdef idx q, size  # columns of z; and effects, of which a column has one for each level of its factor
    cdef idx[::1] count, trial_count  # by factor: its columns
    cdef idx[::1] factor_of, offset  # by column: its effect at level l is offset + l * count[factor_of]
    cdef idx[::1] position  # by column: its place in the order of elimination
    cdef idx[::1] first_position  # by factor
    cdef double[:, ::1] z  # by row and position: W^½ times the columns
    cdef idx[:, ::1] effect  # the effect that each of those multiplies
    cdef double[::1] root_gamma, precision  # by effect: λ and 1 / λ²
    cdef double[:, ::1] information  # by effect: its row of Z_iᵀV⁻¹Z_i, for the effects Z_i of its group
    cdef double log_det
    cdef bint inverted

    # As in `EliminationPlan`.
    cdef const idx[::1] rank, first, node_factor, node_level, member_start, member, member_place
    cdef idx n_chained, n_dense, corner  # the dense effects' places start at `corner`

    cdef idx[::1] panel_start  # by node, in the next two, where its rows are [q × members | q × q], padded
    cdef double[::1] reduced, whitened  # [B | unused] and [T | F]
    cdef double[:, ::1] front, posterior  # the second is Ω, in the places of the first
    cdef double[:, ::1] square, inverse_root, panel, spread
    cdef double[::1] diagonal, excess, scratch, solved
    cdef idx[::1] where  # by effect: its place among the members of the node being assembled
    cdef Submatrix of_node  # the members' part of `front` and of `posterior`

    cdef idx dense_size(self, const idx* count) except -1
    cdef int arrange(self, const idx* factor_of, idx q) except -1 nogil
    cdef int _allocate(self) except -1
    cdef int _number_effects(self) except -1 nogil
    cdef int assemble(self) except -1 nogil
    cdef idx _open(self, idx node) except -1 nogil
    cdef int factorise(self, const double* variance_ratio) except -1 nogil
    cdef int _eliminate(self, idx node) except -1 nogil
    cdef bint _factor_dense(self, double jitter) except -1 nogil
    cdef int invert(self) except -1 nogil
    cdef double trace(self, idx column) except? -1 nogil
    cdef int _invert_dense(self) except -1 nogil
    cdef int _invert_node(self, idx node) except -1 nogil
    # b has a row for each effect, and no gaps between its rows.
    cdef int forward(self, double* b, idx width) except -1 nogil
    cdef int backward(self, double* b, idx width) except -1 nogil
    cdef double* _room_for_node(self, idx width) except NULL nogil
    cdef int add_to_effects(self, double* b, const double* tile, idx ld, idx first, idx count,
                            idx width) except -1 nogil
    cdef int take_from_rows(self, double* tile, idx ld, idx first, idx count, const double* b,
                            idx width) except -1 nogil
