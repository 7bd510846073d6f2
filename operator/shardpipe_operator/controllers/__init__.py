"""The reconcilers, which carry out decisions against the API server."""
