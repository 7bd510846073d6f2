import json

import numpy as np
import pytest

from shardpipe.api.spec import Step
from shardpipe.errors import InputError
from shardpipe.ops.labels import MAX_FILE_BYTES, read_names
from shardpipe.ops.registry import operation_of

NAMES = ("cat", "café, noir", "犬")
LINES = "".join(f"{name}\n" for name in NAMES)


def label(scores, **settings):
    run = operation_of(Step(name="best", op="labels", names=NAMES, **settings)).open(None)
    outputs = run({"scores": np.array(scores, np.float32)})
    return [[name.decode() for name in row] for row in outputs["labels"]], outputs["scores"]


def read(tmp_path, content):
    (tmp_path / "labels").write_bytes(content)
    return read_names(tmp_path / "labels")


def test_each_row_gets_its_best_classes_with_their_probabilities():
    labels, scores = label(np.log([[1, 2, 7], [6, 3, 1]]) + 100, top=2)
    assert labels == [["犬", "café, noir"], ["cat", "café, noir"]]
    assert scores.dtype == np.float32
    np.testing.assert_allclose(scores, [[0.7, 0.2], [0.6, 0.3]], rtol=1e-4)


def test_without_softmax_scores_pass_unchanged_and_ties_keep_their_order():
    labels, scores = label([[3, 3, -1]], softmax=False)
    assert (labels, scores.tolist()) == ([list(NAMES)], [[3, 3, -1]])


def test_infinite_scores_give_finite_probabilities():
    assert label([[-np.inf, np.inf, 0]])[1].tolist() == [[1, 0, 0]]


@pytest.mark.parametrize("shape", [(3,), (1, 3), (1, 3, 1, 1), (1, 1, 3)])
def test_axes_of_size_one_are_ignored(shape):
    assert label(np.reshape([0, 0, 1], shape), top=1)[0] == [["犬"]]


@pytest.mark.parametrize(
    ("shape", "cause"),
    [
        ((1, 4), "3 class names, but got scores for 4 classes.*background"),
        ((1, 3, 2), r"\[batch, classes\], but got \[1, 3, 2\]"),
    ],
)
def test_scores_that_do_not_match_the_names_are_refused(shape, cause):
    with pytest.raises(InputError, match=cause):
        label(np.zeros(shape))


def test_the_sample_gives_what_the_signature_declares():
    step = Step(name="best", op="labels", names=NAMES)
    outputs = operation_of(step).open(None)(operation_of(step).sample_inputs())
    declared = {tensor.name: (1, *tensor.shape[1:]) for tensor in operation_of(step).signature()[1]}
    assert {name: array.shape for name, array in outputs.items()} == declared


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    "text",
    [
        LINES,
        LINES.strip(),
        LINES.replace("\n", " \r\n") + "\r\n\r\n",
        LINES.replace("\n", "\r"),
        LINES.replace("é", "e\u0301"),
        json.dumps(NAMES, indent=2, ensure_ascii=False),
        LINES.replace(" ", "\xa0"),
        json.dumps(dict(enumerate(NAMES))),
        f"```json\n// classes\n{json.dumps(NAMES)}\n```\n",
        json.dumps({"depths": [3], "id2label": dict(reversed(list(enumerate(NAMES))))}),
    ],
)
def test_every_form_of_a_file_gives_the_same_names(tmp_path, text, encoding):
    assert read(tmp_path, text.encode(encoding)) == NAMES


def test_a_bracketed_name_and_a_skipped_class_keep_their_places(tmp_path):
    assert read(tmp_path, b"[PAD]\n\nword\n") == ("[PAD]", "", "word")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b" \n", "it is empty"),
        (b"[]", "it is empty"),
        ("cat\ncafé\n".encode("cp1252"), "line 2 is not UTF-8"),
        (b"\x08\x08\x12\0", "not text"),
        (b"<!DOCTYPE html>\n<html>", "HTML page"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
        (b'["cat",\n "dog"', "line 2 is not valid JSON"),
        (b'["cat", 7]', "class 1 is 7, not a string"),
        (b'{"depths": [3]}', "no id2label"),
        (b'{"id2label": {"0": "a", "2": "b"}}', "no name for class 1"),
        pytest.param(b"[" * 100_000, "nested too deeply", id="nested"),
        pytest.param(b"a" * (MAX_FILE_BYTES + 1), "may have 8.0 MiB", id="large"),
    ],
)
def test_the_error_for_a_bad_label_file_gives_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)
