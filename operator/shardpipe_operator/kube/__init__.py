"""Access to the API server, and the cached objects that decisions depend on."""
