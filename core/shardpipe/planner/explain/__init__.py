"""Notes and errors that explain a plan, or why there is none."""
