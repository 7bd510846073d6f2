"""The sources that a worker captures."""
