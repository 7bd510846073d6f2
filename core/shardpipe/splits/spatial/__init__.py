"""The spatial split, which divides feature maps into tiles with halos. `split` is the entry."""
