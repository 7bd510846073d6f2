"""Planning: a pure function from a spec, a summary and a cluster to a plan."""

from shardpipe.planner.fit import check_fits
from shardpipe.planner.planning import make_plan

__all__ = ["check_fits", "make_plan"]
