"""The interface through which the HTTP and gRPC front ends use the rest of the gateway."""

from typing import Protocol

from shardpipe.api.flow import SequenceInfo
from shardpipe.api.plan import Plan
from shardpipe.arrays import Arrays
from shardpipe_worker.gateway.admission.load_shedder import LoadShedder
from shardpipe_worker.gateway.status.snapshot import StatusSnapshot


class Backend(Protocol):
    load_shedder: LoadShedder

    @property
    def plan(self) -> Plan | None:
        """The plan in use, or last in use. None before the first."""

    @property
    def unready_reason(self) -> str | None:
        """Why requests are refused, or None when they are accepted."""

    def snapshot(self) -> StatusSnapshot: ...

    async def infer(self, inputs: Arrays, request_id: str, sequence: SequenceInfo | None) -> Arrays:
        """Run the pipeline on inputs that match `plan.inputs`. Absent outputs are left out.

        Cancelling the call cancels the request. A sequence's order is that in which calls begin.

        Raises InputError if a step rejects the values, UnavailableError if the pipeline is not
        ready or its queue is full, and ShardpipeError otherwise.
        """
