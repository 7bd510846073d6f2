"""Pruned layers: `blocks` is the entry, and only the registry knows the split in `split`."""
