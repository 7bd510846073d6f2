"""Planning: a pure function from a spec, a summary and a cluster to a plan. See `planner`."""
