"""A worker's memory accounting: what holds memory, what fits, and what to evict. No I/O.

A job is a child process that fetches, profiles or builds files. `capture_bytes` is the memory that
open cameras take. A plan's predicted peak already includes it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from shardpipe.api.plan import Shard
from shardpipe.units import MIB
from shardpipe_worker.routes import shards_on
from shardpipe_worker.transport.messages import Deployment

BUILD_JOB_BYTES = 64 * MIB  # The child process that writes shards' files.
_IDLE_WORKER_BYTES = 80 * MIB  # A worker with ONNX Runtime and no shard.


@dataclass
class MemoryLedger:
    node: str
    budget_bytes: int
    deployments: dict[str, Deployment] = field(default_factory=dict)
    preloaded: dict[str, Shard] = field(default_factory=dict)
    """Shards that stay without a deployment, until their memory is needed or a rollout is newer."""
    job_bytes: int = 0  # The memory reserved for a running job.
    generation: int = 0  # The newest rollout seen, to which `preloaded` belongs.

    def deployed_shards(self) -> dict[str, Shard]:
        return self._shards(self.deployments.values())

    def advance_to(self, generation: int) -> None:
        if generation > self.generation:
            self.generation = generation
            self.preloaded.clear()

    def must_wait_for_job(self, deployment: Deployment) -> bool:
        """Whether the running job leaves too little memory to build and load `deployment`."""
        needed_bytes = self._peak_bytes([deployment]) + BUILD_JOB_BYTES
        return bool(self.job_bytes) and self.job_bytes + needed_bytes > self.budget_bytes

    def make_space(self, deployment: Deployment, protected: set[str], capture_bytes: int) -> bool:
        """Evict as little as `deployment` needs, the oldest generations and last preloads first.

        Returns False, and changes nothing, if that would evict a protected deployment.
        """
        limit_bytes, kept = self.budget_bytes - self.job_bytes, [deployment]
        for other in sorted(self.deployments.values(), key=lambda d: -d.generation):
            if self._peak_bytes([*kept, other]) <= limit_bytes:
                kept.append(other)
        kept_ids = {other.id for other in kept}
        if protected & (self.deployments.keys() - kept_ids):
            return False
        self.keep_only(kept_ids)
        self.advance_to(deployment.generation)
        limit_bytes -= BUILD_JOB_BYTES  # Preloaded shards must also leave space for a build.
        while self.preloaded and self._predicted_bytes(kept, capture_bytes) > limit_bytes:
            self.preloaded.popitem()
        return True

    def keep_only(self, deployment_ids: set[str]) -> None:
        for deployment_id in self.deployments.keys() - deployment_ids:
            del self.deployments[deployment_id]

    def free_bytes(self, resident_bytes: int, capture_bytes: int, has_programs: bool) -> int:
        """The budget, less a job's reservation and the larger of measured and predicted use."""
        used_bytes = resident_bytes + capture_bytes
        loaded = list(self.deployments.values())
        if has_programs:
            used_bytes = max(used_bytes, self._predicted_bytes(loaded, capture_bytes))
        elif loaded:  # The programs are unloaded for a job, but the queue can still fill.
            used_bytes += max(d.plan.node(self.node).credit_bytes for d in loaded)
        return self.budget_bytes - used_bytes - self.job_bytes

    def _predicted_bytes(self, deployments: list[Deployment], capture_bytes: int) -> int:
        """The peak with these deployments, or else an idle worker's, plus the preloaded shards."""
        used = self._shards(deployments)
        extra_bytes = sum(s.memory_bytes for s in self.preloaded.values() if s.id not in used)
        return (self._peak_bytes(deployments) or _IDLE_WORKER_BYTES + capture_bytes) + extra_bytes

    def _peak_bytes(self, deployments: list[Deployment]) -> int:
        """The first plan's predicted peak, plus the shards and batches that only others have."""
        if not deployments:
            return 0
        first, *others = (d.plan.node(self.node) for d in deployments)
        shards = [s for s in self._shards(deployments).values() if s.id not in first.shards]
        batches = {other.batch for other in others} - {first.batch}
        batch_bytes = sum(batch.memory_bytes for batch in batches if batch)
        return first.memory_bytes + sum(shard.memory_bytes for shard in shards) + batch_bytes

    def _shards(self, deployments: Iterable[Deployment]) -> dict[str, Shard]:
        return {s.id: s for d in deployments for s in shards_on(d.plan, self.node).values()}
