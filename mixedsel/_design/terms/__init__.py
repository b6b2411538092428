"""From a formula's terms to candidate columns: R's coding, less what is redundant."""
