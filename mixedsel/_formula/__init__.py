"""From a formula's text to terms and expressions, and their values on data."""
