"""Storing a pruned weight as dense and sparse blocks, and multiplying by them."""
