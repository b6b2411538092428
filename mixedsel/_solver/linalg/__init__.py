"""Vector loops, and dense and sparse Cholesky factors. Nothing here knows of a response or a term."""
