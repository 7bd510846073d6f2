"""Measures speed and recovery on emulated boards; see docs/benchmarks.md."""
