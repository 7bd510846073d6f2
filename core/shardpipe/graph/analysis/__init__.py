"""Facts that are derived from a prepared graph: its layers, fusions and metadata."""
