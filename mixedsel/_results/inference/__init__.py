"""What follows a fit: tests, marginal means, comparisons, variance components and simulation."""
