"""Files that are not models are refused by name."""

import gzip
import io
import lzma
import pickle
import struct
import zipfile

import pytest
from onnx import TensorProto, helper

from shardpipe.errors import InputError
from shardpipe.graph.loader.reader import external_locations, set_reference
from tests.support.graphs import make_model, mlp, random_graph
from tests.support.shards import prepared


def pytorch_archive():
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("model/data.pkl", pickle.dumps({}))
    return content.getvalue()


def external_model(**reference):
    model = make_model([helper.make_node("Add", ["x", "w"], ["y"])], {"x": [500]}, {"y": [500]})
    weight = model.graph.initializer.add(name="w", data_type=TensorProto.FLOAT, dims=[500])
    set_reference(weight, **reference)
    return model


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"", "empty"),
        (b"version https://git-lfs.github.com/spec/v1\nsize 12\n", "Git LFS pointer"),
        (b"\n<!DOCTYPE html><html></html>", "HTML page"),
        (pytorch_archive(), "PyTorch"),
        (pickle.dumps({"weight": 1}, protocol=2), "PyTorch"),
        (b"\x1c\0\0\0TFL3" + bytes(40), "TFLite"),
        (b"\x14\0\0\0ORTM" + bytes(40), "ORT format"),
        (b"GGUF\3\0\0\0" + bytes(40), "GGUF"),
        (struct.pack("<Q", 8) + b'{"w":{}}', "safetensors"),
        (b"\n\x14\n\x05input\x12\x0bPlaceholder", "TensorFlow"),
        (b'<?xml version="1.0"?><Error>AccessDenied</Error>', "XML"),
        (b"/annex/objects/SHA256E-s12--ab.onnx\n", "git-annex pointer"),
        (gzip.compress(b"model"), "gzip archive"),
        (lzma.compress(b"model"), "an archive"),
        (b"\xff\xd8\xff\xe0\0\x10JFIF", "picture"),
        (b"# Tills\napiVersion: shardpipe.dev/v1alpha1\n", "pipeline file"),
        (b"Entry not found", "is text"),
        (bytes(100), "not a valid ONNX model"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_kind_of_file_is_called_by_its_name(tmp_path, content, name):
    (tmp_path / "model.onnx").write_bytes(content)
    with pytest.raises(InputError, match=f"model.onnx .*{name}"):
        prepared(tmp_path)


def test_a_missing_model_is_named(tmp_path):
    with pytest.raises(InputError, match=r"model\.onnx: No such file"):
        prepared(tmp_path)


def test_a_model_cut_short_anywhere_is_called_truncated(tmp_path):
    content = random_graph(0).SerializeToString()
    for length in range(1, content.index(b"com.microsoft") + 1, 7):
        (tmp_path / "model.onnx").write_bytes(content[:length])
        with pytest.raises(InputError, match="truncated"):
            prepared(tmp_path)


def test_external_locations_are_listed_before_their_files_exist(tmp_path):
    file = tmp_path / "model.onnx"
    file.write_bytes(external_model(location="./data/w.bin").SerializeToString())
    assert external_locations(file) == ("data/w.bin",)
    assert external_locations(mlp(file, [40, 40])) == ()


@pytest.mark.parametrize("location", ["/w", "../w", "a/../../w", "..\\w", "C:w", "", ".", "w\0"])
def test_external_data_must_lie_inside_the_folder(tmp_path, location):
    (tmp_path / "model.onnx").write_bytes(external_model(location=location).SerializeToString())
    with pytest.raises(InputError, match="not a file inside its folder"):
        external_locations(tmp_path / "model.onnx")


def test_a_link_may_not_leave_the_folder(tmp_path):
    (tmp_path / "outside").write_bytes(bytes(2000))
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/w").symlink_to(tmp_path / "outside")
    with pytest.raises(InputError, match="leaves the model's folder"):
        prepared(tmp_path / "folder", external_model(location="w"))


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ({"location": "absent"}, "missing its external data file absent"),
        ({"location": "w", "offset": 4}, "w is truncated"),
        ({"location": "w", "offset": -4}, "'-4' as an offset"),
        ({"location": "w", "length": 2**60}, "not the 2,000 bytes"),
        ({"location": "pointer"}, "pointer is a Git LFS pointer"),
        ({"location": "graph.weights"}, "reserved"),
    ],
)
def test_wrong_external_data_is_refused(tmp_path, reference, message):
    (tmp_path / "w").write_bytes(bytes(2000))
    (tmp_path / "pointer").write_text("version https://git-lfs.github.com/spec/v1\n")
    with pytest.raises(InputError, match=message):
        prepared(tmp_path, external_model(**reference))
