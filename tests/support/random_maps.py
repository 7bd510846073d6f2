"""Random convolutional models in one to three dimensions, with every attribute that moves rows."""

import copy

import numpy as np
import onnxruntime
from onnx import TensorProto, helper, shape_inference

from tests.support.graphs import make_model


class RandomMaps:
    """Grows a model from "x". The runtime, not arithmetic, says what shapes come of it."""

    def __init__(self, rng, is_dynamic=False):
        self.rng = rng
        self._values = np.random.default_rng(rng.getrandbits(32))
        self._is_dynamic = is_dynamic
        self._opset = rng.choice([10, 11, 13, 19, 22] if is_dynamic else [7, 9, 10, 11, 17, 19, 22])
        self._axes = rng.choice([1, 2, 2, 2, 3])
        longest = (60, 36, 14)[self._axes - 1]
        self._sizes = [rng.randint(5, longest) for _ in range(self._axes)]
        # With 16 channels the runtime takes its blocked kernels.
        self._channels = rng.choice([3, 4, 16])
        self._dynamic = [is_dynamic and rng.random() < 0.8 for _ in self._sizes]
        self._dynamic[rng.randrange(self._axes)] = is_dynamic
        self._nodes, self._weights, self._results = [], {}, []
        self._last, self._shape = "x", (1, self._channels, *self._sizes)

    def model(self):
        sizes = [
            None if dynamic else size
            for size, dynamic in zip(self._sizes, self._dynamic, strict=True)
        ]
        inputs = {"x": ["batch", self._channels, *sizes]}
        outputs = dict.fromkeys([*self._results, self._last])
        return make_model(self._nodes, inputs, outputs, self._weights, opset=self._opset)

    def inputs(self, batch=1, sizes=None):
        return {"x": self._normal(batch, self._channels, *(sizes or self._sizes))}

    def other_inputs(self):
        """Of smaller and larger sizes, as far as the whole model takes them."""
        for change in (lambda n: n - 1, lambda n: n + 3, lambda n: n // 2, lambda n: 2):
            sizes = [change(n) if f else n for n, f in zip(self._sizes, self._dynamic, strict=True)]
            if self._try(inputs := self.inputs(sizes=sizes)):
                yield inputs

    def grow(self):
        self.slide()
        for _ in range(self.rng.randint(2, 6)):
            moves = [self.slide, self.slide, self._residual, self._fork, self._pointwise]
            self.rng.choice(moves)()
            if self.rng.random() < 0.1:
                self._results.append(self._last)

    def slide(self):
        while True:
            before = list(self._nodes), self._last
            self.rng.choice([self._convolve, self._convolve, self._pool, self._pool, self._pad])()
            if shape := self._try(self.inputs()):
                self._shape = shape
                return
            self._nodes, self._last = before

    def _convolve(self):
        channels = self._shape[1]
        group = self.rng.choice([1, 1, channels])
        kernel, attributes = self._window(may_dilate=True, may_overpad=True)
        filters = channels if group > 1 else self.rng.choice([4, 16])
        weight = self._weight(filters, channels // group, *kernel)
        self._add("Conv", self._last, weight, self._weight(filters), group=group, **attributes)

    def _pool(self):
        kind = self.rng.choice(["MaxPool", "AveragePool", "AveragePool", "LpPool"])
        dilated, ceiled = {"MaxPool": (10, 10), "AveragePool": (19, 10), "LpPool": (18, 18)}[kind]
        kernel, attributes = self._window(may_dilate=self._opset >= dilated, may_overpad=False)
        if self._opset >= ceiled and "pads" in attributes:
            attributes["ceil_mode"] = self.rng.randint(0, 1)
        if kind == "AveragePool":
            attributes["count_include_pad"] = self.rng.randint(0, 1)
        self._add(kind, self._last, kernel_shape=kernel, **attributes)

    def _window(self, may_dilate, may_overpad):
        rng = self.rng
        kernel = [rng.choice([1, 2, 3, 3, 5]) for _ in self._sizes]
        strides = [rng.choice([1, 1, 1, 2, 2, 3]) for _ in kernel]
        if rng.random() < 0.3:
            strides = [min(stride, size + 1) for stride, size in zip(strides, kernel, strict=True)]
            mode = rng.choice(["SAME_UPPER", "SAME_LOWER", "VALID"])
            return kernel, {"strides": strides, "auto_pad": mode}
        pads = [rng.randint(0, size + 1 if may_overpad else size - 1) for size in kernel * 2]
        attributes = {"strides": strides, "pads": pads}
        if may_dilate:
            attributes["dilations"] = [rng.choice([1, 1, 2, 3]) for _ in kernel]
        return kernel, attributes

    def _pad(self):
        before, after = ([0, 0, *(self.rng.randint(0, 4) for _ in self._sizes)] for _ in range(2))
        mode = self.rng.choice(["constant", "edge"])
        if self._opset < 11:
            self._add("Pad", self._last, pads=before + after, mode=mode, value=0.5)
        else:
            pads, value = self._constant(np.array(before + after)), self._constant(np.float32(0.5))
            self._add("Pad", self._last, pads, value, mode=mode)

    def _same(self, source, size, stride=1):
        weight = self._weight(self._shape[1], self._shape[1], *[size] * self._axes)
        pads, strides = [size // 2] * 2 * self._axes, [stride] * self._axes
        return self._add("Conv", source, weight, pads=pads, strides=strides)

    def _residual(self):
        source, stride = self._last, self.rng.choice([1, 1, 2])
        inner = self._same(self._add("Relu", self._same(source, 3, stride)), 3)
        self._add(
            "Relu", self._add("Add", inner, self._same(source, 1, 2) if stride > 1 else source)
        )
        self._shape = self._try(self.inputs())

    def _fork(self):
        source = self._last
        self._add("Concat", self._same(source, 1), source, self._same(source, 3), axis=1)
        self._shape = self._try(self.inputs())

    def _pointwise(self):
        rng, channels = self.rng, self._shape[1]
        kind = rng.choice(["BatchNormalization", "Mul", "Add", "Tanh", "LRN"])
        if kind == "BatchNormalization":
            variance = self._constant(np.full(channels, 0.7, np.float32))
            self._add(kind, self._last, *(self._weight(channels) for _ in range(3)), variance)
        elif kind in ("Mul", "Add"):
            sizes = [1 if self._is_dynamic else rng.choice([1, size]) for size in self._shape[2:]]
            shape = [channels, *sizes][rng.randint(0, self._axes + 1) :]
            self._add(kind, self._last, self._constant(self._normal(*shape)))
        elif kind == "LRN" and self._axes == 2:
            self._add(kind, self._last, size=3, alpha=0.5)
        else:
            self._add("Tanh", self._last)

    def _add(self, kind, *inputs, **attributes):
        self._last = f"t{len(self._nodes)}"
        self._nodes.append(helper.make_node(kind, inputs, [self._last], **attributes))
        return self._last

    def _normal(self, *shape):
        return self._values.normal(size=shape).astype(np.float32)

    def _weight(self, *shape):
        return self._constant(self._normal(*shape) / np.float32(np.prod(shape[1:]) ** 0.5))

    def _constant(self, array):
        self._weights[name := f"w{len(self._weights)}"] = array
        return name

    def _try(self, inputs):
        """The shape of the last tensor, or None unless the runtime gives ordinary numbers."""
        model = self.model()
        del model.graph.output[:]
        names = [node.output[0] for node in self._nodes]
        model.graph.output.extend(map(helper.make_empty_tensor_value_info, names))
        # The runtime's kernels disagree on those, and some end the process by dividing by zero.
        shapes = _inferred_shapes(model, inputs["x"].shape)
        if _has_oversized_kernel(self._nodes, shapes):
            return None
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        try:
            session = onnxruntime.InferenceSession(model.SerializeToString(), options)
            results = session.run(None, inputs)
        except Exception:  # The runtime's errors have no closer base class.
            return None
        # Inference counts a row too many for ceil mode in some opsets.
        shapes |= {name: result.shape for name, result in zip(names, results, strict=True)}
        is_sound = all(result.size and np.abs(result).max() < 1e6 for result in results)
        if is_sound and not _has_oversized_kernel(self._nodes, shapes):
            return results[-1].shape
        return None


def _inferred_shapes(model, shape):
    sized = copy.deepcopy(model)
    sized.graph.input[0].CopyFrom(helper.make_tensor_value_info("x", TensorProto.FLOAT, shape))
    graph = shape_inference.infer_shapes(sized).graph
    return {weight.name: weight.dims for weight in graph.initializer} | {
        value.name: [axis.dim_value for axis in value.type.tensor_type.shape.dim]
        for value in (*graph.input, *graph.value_info, *graph.output)
    }


def _has_oversized_kernel(nodes, shapes):
    for node in nodes:
        given = {a.name: helper.get_attribute_value(a) for a in node.attribute}
        kernel = shapes[node.input[1]][2:] if node.op_type == "Conv" else given.get("kernel_shape")
        if kernel and given.get("auto_pad", b"VALID") == b"VALID":
            spans = (np.array(kernel) - 1) * given.get("dilations", 1) + 1
            pads = np.reshape(given.get("pads", [0, 0]), (2, -1)).sum(axis=0)
            if (spans > pads + shapes[node.input[0]][2:]).any():
                return True
    return False
