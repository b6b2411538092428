"""The public functions: each checks its options, and wires the stages together."""
