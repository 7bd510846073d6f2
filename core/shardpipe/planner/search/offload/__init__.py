"""Weight offloading (`reload`): weights that don't fit in memory are read for each request."""
