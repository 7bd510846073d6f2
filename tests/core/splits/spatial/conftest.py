import pytest


@pytest.fixture
def free_exchanges(monkeypatch):
    """On maps as small as the tests', the overheads would leave one phase and no exchange."""
    for name in ("_PHASE_WORK", "_MESSAGE_WORK", "_SENT_WORK_PER_BYTE", "_PASSED_WORK_PER_BYTE"):
        monkeypatch.setattr(f"shardpipe.splits.spatial.exchanges.{name}", 0)
