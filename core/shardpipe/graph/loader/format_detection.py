"""Recognising the files that people mistake for an ONNX model."""

import re

HEAD_BYTES = 512

_EXPORT = "Export the model to ONNX first; see docs/exporting.md."
_SIGNATURES = (
    (rb"\Z", "is empty. Copy or download it again."),
    (
        rb"version https://git-lfs",
        "is a Git LFS pointer, not the model. Run `git lfs pull`, or use the file's download link.",
    ),
    (
        rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|head|body|!--)",
        "is an HTML page, not a model. Use the link to the raw file: in place of /blob/ it has "
        "/resolve/ on Hugging Face, and /raw/ on GitHub.",
    ),
    (rb"\s*<\?xml", "is XML, such as a storage server's error or an OpenVINO model, not ONNX."),
    (rb"[./]*(git/)?annex/objects/", "is a git-annex pointer, not the model. Run `git annex get`."),
    (
        rb"PK\x03\x04.*(data\.pkl|\.format_version|/version|/byteorder|/data/|/code/)",
        f"is a PyTorch file. {_EXPORT}",
    ),
    (rb"PK\x03\x04", "is a zip archive, such as PyTorch and Keras save. Unpack or export to ONNX."),
    (rb"\x80[\x02-\x05]", f"is a Python pickle, such as PyTorch saves. {_EXPORT}"),
    (rb"....TFL3", f"is a TFLite model. {_EXPORT}"),
    (rb"....ORTM", "is in ORT format, which can't be split. Use the .onnx file it was made from."),
    (rb"GGUF", f"is a GGUF model. {_EXPORT}"),
    (rb"\x89HDF", f"is an HDF5 file, such as Keras saves. {_EXPORT}"),
    (rb'....\0\0\0\0\{\s*"', f"is a safetensors file, which has weights but no graph. {_EXPORT}"),
    (rb"\n.{1,3}\n.*\x12(\x0bPlaceholder|\x05Const)", f"is a TensorFlow graph. {_EXPORT}"),
    (rb"\x1f\x8b", "is a gzip archive. Unpack it first."),
    (rb"BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|.{257}ustar", "is an archive. Unpack it first."),
    (rb"\xff\xd8\xff|\x89PNG", "is a picture, not a model. Name the .onnx file."),
    (rb'\s*\{\s*"', "is JSON text, not a model. Name the .onnx file."),
    (
        rb"[^\0-\x08]*apiVersion:",
        "is a pipeline file, not a model. Give it a name that ends in .yaml, on this machine.",
    ),
    (rb"\xff\xfe|\xfe\xff|[\s -~]+\Z", "is text, not a model. Open it to see what it says."),
)


def other_format(head: bytes) -> str | None:
    """Names a file that is not ONNX from its first bytes, as the rest of an error sentence."""
    return next((text for start, text in _SIGNATURES if re.match(start, head, re.DOTALL)), None)
