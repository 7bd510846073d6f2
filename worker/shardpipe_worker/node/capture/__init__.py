"""Captures the sources of a worker. The rest of the worker uses only `cameras.Cameras`."""
