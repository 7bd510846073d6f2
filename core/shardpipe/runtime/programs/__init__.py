"""Programs: what a shard runs. `registry` has the protocol and one implementation per type."""

from shardpipe.runtime.programs.registry import is_built as is_built
from shardpipe.runtime.programs.registry import open_program as open_program
