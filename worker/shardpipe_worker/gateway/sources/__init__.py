"""The gateway's part in a pipeline's sources: taking their frames, and serving their results."""
