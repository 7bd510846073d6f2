"""The `image` operation. Only `decoder` imports PIL, and it is imported on first use."""
