from ..linalg.dense cimport idx
from .one_factor cimport OneFactor
from .one_products cimport OneFactorProducts


cdef class SummedFactor(OneFactor):
    cdef const double[:, :, ::1] sums  # `Subsample.products`
    cdef const double[:, ::1] total  # of all groups
    cdef idx[::1] place  # in a row of the sums: of each slot, and then of the response

    cdef int _complete(self, double* row) except -1 nogil


cdef class SummedProducts(OneFactorProducts):
    cdef SummedFactor summed
    cdef idx height  # of a group's operator
    cdef idx[::1] place  # as in the covariance, when the operator was written
