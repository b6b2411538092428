"""Likelihoods whose random effects belong to several grouping factors, nested or crossed."""
