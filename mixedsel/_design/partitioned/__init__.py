"""A design from a frame in partitions: a survey of the rows, and then their sums."""
