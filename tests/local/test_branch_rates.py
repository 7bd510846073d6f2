import urllib.request

from tests.support.fork import assert_follows_nightfall, write_fork
from tests.support.serving import serving
from tests.support.trees import write_pipeline


def test_nodes_move_to_the_branch_that_becomes_busy_and_no_request_fails(tmp_path):
    with serving(write_pipeline(tmp_path, write_fork(tmp_path, tmp_path)), "--nodes=3") as served:
        assert_follows_nightfall(tmp_path, served.infer, served.client.plan)
        with urllib.request.urlopen(f"http://{served.http}/metrics") as reply:
            assert b'shardpipe_branch_requests_total{step="day"} 0.0' in reply.read()
