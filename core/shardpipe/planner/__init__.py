"""Planning: a pure function from a spec, a summary and a cluster to a plan."""

from shardpipe.planner.explain.does_not_fit import check_fits
from shardpipe.planner.planner import make_plan

__all__ = ["check_fits", "make_plan"]
