"""The dashboard that the gateway serves at `/`. Its entry is `routes`."""
