"""The search over supports: moves, their prices, and the descent that accepts them."""
