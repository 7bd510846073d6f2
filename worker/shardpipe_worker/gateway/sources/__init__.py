"""Runs the frames of sources, and serves their results. The entry is `routes.mount_sources`."""
