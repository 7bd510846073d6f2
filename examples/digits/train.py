"""Train a tree of small models on scikit-learn's handwritten digits, and write it to build/."""

from pathlib import Path

import numpy as np
import onnx
import onnxruntime as ort
from onnx import TensorProto, helper, numpy_helper
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier
from threadpoolctl import threadpool_limits

BUILD = Path(__file__).parent / "build"
SEED = 0
DARKEST = 16
SAMPLES = 200

LEAVES = {"closed": [0, 6], "straight": [1, 4, 7], "hooked": [2, 3, 5], "looped": [8, 9]}
CURVED = [LEAVES["hooked"], LEAVES["looped"]]
SHAPES = [LEAVES["closed"], LEAVES["straight"], LEAVES["hooked"] + LEAVES["looped"]]
"""A group's position is the class index that pipeline.yaml's conditions use."""


def fit(x, digits, groups, width):
    """Train a network with one hidden layer to tell these groups of digits apart."""
    group_of = {digit: index for index, group in enumerate(groups) for digit in group}
    own = np.isin(digits, list(group_of))
    network = MLPClassifier([width], solver="lbfgs", alpha=1, tol=1e-3, max_iter=2000)
    network.set_params(random_state=SEED).fit(x[own], [group_of[digit] for digit in digits[own]])
    (hidden, last), (hidden_bias, bias) = network.coefs_, network.intercepts_
    if len(groups) == 2:  # scikit-learn then has one score, which is positive for the second.
        last, bias = np.hstack([-last, last]) / 2, np.hstack([-bias, bias]) / 2
    return {"w1": hidden, "b1": hidden_bias, "w2": last, "b2": bias}


def save(name, weights, outputs, answers=None):
    """Write a model as ONNX. `outputs` picks from `features`, `logits` and `answer`."""
    source = "pixels" if name == "trunk" else "x"
    constants = {key: value.astype(np.float32) for key, value in weights.items()}
    nodes = [
        helper.make_node("Gemm", [source, "w1", "b1"], ["sums"], "hidden"),
        helper.make_node("Relu", ["sums"], ["features"], "relu"),
    ]
    if "w2" in weights:
        nodes.append(helper.make_node("Gemm", ["features", "w2", "b2"], ["logits"], "scores"))
    if answers is not None:
        constants["answers"] = np.array(answers)
        nodes.append(helper.make_node("ArgMax", ["logits"], ["best"], "best", axis=1, keepdims=0))
        nodes.append(helper.make_node("Gather", ["answers", "best"], ["answer"], "look_up"))
    width = len(weights["w1"])
    graph = helper.make_graph(
        nodes,
        name,
        [helper.make_tensor_value_info(source, TensorProto.FLOAT, ["batch", width])],
        [],
        [numpy_helper.from_array(value, key) for key, value in constants.items()],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    inferred = {t.name: t for t in onnx.shape_inference.infer_shapes(model).graph.value_info}
    model.graph.output.extend(inferred[output] for output in outputs)
    onnx.save(model, BUILD / f"{name}.onnx")


def run(name, x):
    session = ort.InferenceSession(BUILD / f"{name}.onnx")
    outputs = session.run(None, {session.get_inputs()[0].name: x})
    return {output.name: y for output, y in zip(session.get_outputs(), outputs, strict=True)}


def train(pixels, digits):
    """Train each model on its parent's features, for the digits that should reach it."""
    BUILD.mkdir(exist_ok=True)
    whole = fit(pixels / DARKEST, digits, [[digit] for digit in range(10)], width=96)
    save("trunk", {"w1": whole["w1"] / DARKEST, "b1": whole["b1"]}, ["features"])
    features = run("trunk", pixels)["features"]

    parity = fit(features, digits, [range(0, 10, 2), range(1, 10, 2)], width=16)
    save("parity", parity, ["answer"], answers=[False, True])
    save("shape", fit(features, digits, SHAPES, width=32), ["logits"])
    save("curved", fit(features, digits, CURVED, width=64), ["features", "logits"])
    deeper = run("curved", features)["features"]
    for name, own in LEAVES.items():
        leaf = fit(deeper if own in CURVED else features, digits, [[d] for d in own], width=16)
        save(name, leaf, ["answer"], answers=own)


def predict(pixels):
    """Compute what pipeline.yaml describes, but run every model on every picture."""
    features = run("trunk", pixels)["features"]
    shape = run("shape", features)["logits"].argmax(axis=1)
    curved = run("curved", features)
    upper = [run(name, features)["answer"] for name in ("closed", "straight")]
    lower = [run(name, curved["features"])["answer"] for name in ("hooked", "looped")]
    digit = np.choose(shape, [*upper, np.choose(curved["logits"].argmax(axis=1), lower)])
    return digit, run("parity", features)["answer"]


def main():
    pixels, digits = load_digits(return_X_y=True)
    seen, unseen, seen_digits, unseen_digits = train_test_split(
        pixels.astype(np.float32), digits, test_size=0.25, stratify=digits, random_state=SEED
    )
    with threadpool_limits(1):  # Matrices this small are faster on one thread.
        train(seen, seen_digits)
    np.savez(BUILD / "samples.npz", pixels=seen[:SAMPLES])
    np.save(BUILD / "held-out.npy", unseen)
    np.save(BUILD / "held-out-digits.npy", unseen_digits)
    np.save(BUILD / "0-to-9.npy", unseen[np.unique(unseen_digits, return_index=True)[1]])

    digit, odd = predict(unseen)
    print(f"Trained on {len(seen)} pictures. Accuracy on {len(unseen)} others:")
    print(f"digit {np.mean(digit == unseen_digits):.1%}")
    print(f"odd   {np.mean(odd == unseen_digits % 2):.1%}")


if __name__ == "__main__":
    main()
