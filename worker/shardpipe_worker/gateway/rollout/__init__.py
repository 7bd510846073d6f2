"""The plan life cycle: choosing the plan to serve, loading it, and failing over."""
