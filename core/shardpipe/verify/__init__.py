"""Checking a served pipeline: the unsplit reference, and a load generator."""
