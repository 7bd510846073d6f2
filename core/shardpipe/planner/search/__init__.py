"""The searches for the best layout."""
