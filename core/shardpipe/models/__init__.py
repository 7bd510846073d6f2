"""Model files: their URIs, how they are downloaded or copied, and each node's cache of them."""
