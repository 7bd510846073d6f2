"""Admission control: which requests the gateway accepts, by memory, load and size."""
