import numpy as np

from tests.cluster.driver import wait_for
from tests.support.serving import serving
from tests.support.trees import WIDTH, tree_answer, write_tree


def test_rows_take_their_own_branches_before_and_after_the_loss_of_a_node(tmp_path):
    random = np.random.default_rng(0)
    batches = [random.standard_normal((rows, WIDTH), np.float32) for rows in [1] * 12 + [2, 3, 16]]
    pipeline = write_tree(tmp_path)
    expected = [tree_answer(tmp_path, x) for x in batches]
    assert {"rare" in answer for answer in expected} == {True, False}

    def check(served):
        for x, answer in zip(batches, expected, strict=True):
            actual = served.infer({"x": x})
            assert actual.keys() == answer.keys()
            for name, array in answer.items():
                np.testing.assert_allclose(actual[name], array, atol=1e-4)

    with serving(pipeline, "--nodes=4", "--splits=pipeline") as served:
        assert len(served.nodes()) == 4
        check(served)
        served.children()["node-1"].kill()
        check(served)
        wait_for(lambda: "node-1" not in served.nodes(), "node-1 to leave the plan")
