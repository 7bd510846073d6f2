"""The values that are stored, or sent between processes. Their encoded names never change."""
