"""The fit of one support: the rows, the family, the covariance V and the likelihood."""
