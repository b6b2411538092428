"""The forms of V⁻¹, each a subclass of `Covariance` and one of `Products`."""
