"""Likelihoods that are sums over the groups of a single factor."""
