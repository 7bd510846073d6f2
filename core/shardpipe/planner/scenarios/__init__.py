"""Further plans that are derived from the main one: for cameras, and for comparison."""
