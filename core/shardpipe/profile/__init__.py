"""Measures the time and memory of each layer, and the speed of a node. Start at `pipeline`."""
