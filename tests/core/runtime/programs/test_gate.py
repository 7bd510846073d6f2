import numpy as np
import pytest

from shardpipe.api.flow import ROWS, Flow, Gate
from shardpipe.errors import InputError
from shardpipe.runtime.programs.gate import gather_outputs, run_gate

GATE = Gate("step", {"x": "a.x"}, (), {}, "a.scores", (1,))
FLOW = Flow({"y": ("a.y", "b.y")}, rows={"a.y": "a.rows", "b.y": "b.rows"})


def scores(*best):
    return np.eye(3)[list(best)]


def mask(text):
    return np.array([letter == "x" for letter in text])


def test_only_the_chosen_rows_pass():
    passed = run_gate(GATE, {"a.x": np.arange(3), "a.scores": scores(1, 0, 1)})
    assert (passed["x"].tolist(), passed[ROWS].tolist()) == ([0, 2], [True, False, True])


@pytest.mark.parametrize("given", [scores(0, 2), np.zeros((0, 3))])
def test_nothing_passes_if_no_row_is_chosen(given):
    assert run_gate(GATE, {"a.x": np.arange(len(given)), "a.scores": given}) == {}


@pytest.mark.parametrize("shape", [(3,), (1, 3), (1, 3, 1, 1)])
def test_one_row_of_scores_decides_for_the_whole_request(shape):
    passed = run_gate(GATE, {"a.x": np.arange(5), "a.scores": scores(1).reshape(shape)})
    assert passed["x"].tolist() == [0, 1, 2, 3, 4]


def test_an_input_without_rows_passes_whole():
    gate = Gate("step", {"scale": ".scale", "table": ".table"}, ("table",), {}, "a.scores", (1,))
    passed = run_gate(gate, {".scale": np.array(2), ".table": mask("xx"), "a.scores": scores(1, 0)})
    assert (passed["scale"].shape, passed["table"].shape) == ((), (2,))


def test_inputs_from_two_branches_meet_in_the_rows_that_both_have():
    gate = Gate("step", {"p": "a.y", "q": "b.y"}, (), {"a.y": "a.rows", "b.y": "b.rows"})
    inputs = {"a.y": np.array([0, 1, 3]), "b.y": np.array([1, 2, 3])}
    passed = run_gate(gate, inputs | {"a.rows": mask("xx.x"), "b.rows": mask(".xxx")})
    assert passed["p"].tolist() == passed["q"].tolist() == [1, 3]


def test_rows_return_to_their_places_and_the_first_source_wins():
    values = {"a.y": np.array([1.0, 3]), "b.y": np.array([20.0, 30])}
    y = gather_outputs(FLOW, values | {"a.rows": mask("x.x."), "b.rows": mask(".xx.")})["y"]
    np.testing.assert_equal(y, [1, 20, 3, np.nan])


def test_a_model_with_a_fixed_batch_answers_only_for_its_own_rows():
    values = {"a.y": np.array([1, 2, 3]), "b.y": np.array([10, 20, 30])}
    y = gather_outputs(FLOW, values | {"a.rows": mask(".x."), "b.rows": mask("x.x")})["y"]
    assert y.tolist() == [10, 2, 30]


def test_an_output_is_left_out_if_no_branch_ran():
    assert gather_outputs(FLOW, dict.fromkeys(FLOW.tensor_ids)) == {}


def test_branches_of_different_widths_serve_single_rows_but_no_mixed_batch():
    single = {"a.y": None, "b.y": np.ones((1, 4)), "a.rows": None, "b.rows": mask("x")}
    assert gather_outputs(FLOW, single)["y"].shape == (1, 4)
    mixed = single | {"a.y": np.ones((1, 3)), "a.rows": mask("x."), "b.rows": mask(".x")}
    with pytest.raises(InputError, match=r"\[1, 3\] and \[1, 4\].*one row at a time"):
        gather_outputs(FLOW, mixed)
