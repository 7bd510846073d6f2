"""Where model files come from, and the cache that keeps them on each node."""
