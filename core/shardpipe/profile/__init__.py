"""Measuring the time and memory of each layer, and the speed of a node."""
