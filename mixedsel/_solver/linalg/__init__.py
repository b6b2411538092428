"""Vector loops, and wrappers over BLAS and LAPACK. Nothing here knows of a model."""
