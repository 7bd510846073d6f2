import pytest

from benchmarks import results, tables, trees
from benchmarks.results import Results
from benchmarks.rounds import Effort
from benchmarks.tree_models import FRAMES, Branch
from benchmarks.tree_paper import Model, assign
from tests.support.needs import EMULATED_BOARDS


def test_the_papers_method_balances_by_rate_and_keeps_a_costly_edge_whole():
    models = {
        "root": Model(None, 1, 1, 0),
        "a": Model("root", 0.1, 5, 0),
        "b": Model("root", 0.5, 1, 0),
    }
    assert assign(models, 2) == {"root": 0, "a": 1, "b": 1}
    assert assign(models | {"b": Model("root", 0.5, 1, 2)}, 2) == {"root": 0, "a": 1, "b": 0}


@pytest.mark.needs(*EMULATED_BOARDS)
def test_a_small_tree_is_measured_by_each_method():
    tree, found = Branch(FRAMES, 4, 1, (Branch(4, 4, 1), Branch(6, 8, 1))), Results()
    for part in trees.measure(2, Effort(rounds=1, seconds=0.1), tree):
        found = results.merge(found, part)
    assert {run.method for run in found.trees.values()} == trees.METHODS.keys()
    assert found.is_sound()
    for run in found.trees.values():
        assert min(run.speed.answers.requests, *run.memory_bytes, *run.joules) > 0
    assert len(tables.sections(found)["trees"].splitlines()) == 2 + len(trees.METHODS)
