from .dense cimport idx


cdef class Interruptible:
    cdef object poll
    cdef double work

    cdef int spend(self, double work) except -1 nogil


# Matrices are row-major, and a factor L is in the lower triangle.

# a = L for L Lᵀ = a. Returns whether a is positive definite.
cdef bint cholesky_blocked(double* a, idx ld, idx size, Interruptible task) except -1 nogil
# b (size × width) = L⁻¹ b, or L⁻ᵀ b if `transposed`
cdef int solve_blocked(const double* factor, idx ld, idx size, double* b, idx ldb, idx width, bint transposed,
                       Interruptible task) except -1 nogil
# out = (L Lᵀ)⁻¹ in both triangles, and excess[i] = out[i, i] - 1 / L[i, i]², without the cancellation.
# `scratch` holds `inverse_scratch(size)` doubles.
cdef int invert_blocked(double* out, double* excess, const double* factor, idx ld, idx size, double* scratch,
                        Interruptible task) except -1 nogil
cdef idx inverse_scratch(idx size) noexcept nogil
