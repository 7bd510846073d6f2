"""Seeded random models, made of everything that makes a graph hard to cut."""

import numpy as np
from onnx import AttributeProto, TensorProto, helper, numpy_helper

WIDTH = 20
"""Every activation is [batch, WIDTH]. A square weight is then too large to stay in the graph."""


def random_graph(seed):
    """One seed in five gives a model of IR version 3, without the features that came later."""
    return _Builder(seed).model()


def _value(name, shape=("batch", WIDTH), element_type=TensorProto.FLOAT):
    return helper.make_tensor_value_info(name, element_type, shape)


def _functions():
    slope = helper.make_node("LeakyRelu", ["product"], ["result"])
    slope.attribute.add(name="alpha", ref_attr_name="slope", type=AttributeProto.FLOAT)
    matrix = np.random.default_rng(0).normal(0, WIDTH**-0.5, (WIDTH, WIDTH)).astype(np.float32)
    project = [
        helper.make_node("Constant", [], ["matrix"], value=numpy_helper.from_array(matrix)),
        helper.make_node("MatMul", ["value", "matrix"], ["product"]),
        slope,
    ]
    nest = [
        helper.make_node("Project", ["value"], ["product"], domain="local"),
        helper.make_node("Sub", ["product", "value"], ["result"]),
    ]
    opsets = [helper.make_opsetid("", 17), helper.make_opsetid("local", 1)]
    return [
        helper.make_function(
            "local",
            name,
            ["value"],
            ["result"],
            nodes,
            opsets,
            attribute_protos=[helper.make_attribute("slope", 0.3)],
        )
        for name, nodes in (("Project", project), ("Nest", nest))
    ]


class _Builder:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.is_old = seed % 5 == 4
        self.nodes, self.weights, self.matrices = [], [], []
        self.values = [f"x{index}" for index in range(self.rng.integers(1, 4))]
        self.count = self.depth = 0

    def model(self):
        inputs = [_value(name) for name in self.values]
        total = self.node("Sum", self.values)
        self.values.append(total)
        self.grow(self.rng.integers(5, 10))
        made = self.values[len(inputs) :]
        last = self.node("Add", [made[-1], self.choose(made)])
        outputs = dict.fromkeys([last, *(self.choose(made) for _ in range(self.rng.integers(3)))])
        if self.is_old:
            inputs += [_value(w.name, w.dims, w.data_type) for w in self.weights]
        nodes = [self.nodes[index] for index in self.rng.permutation(len(self.nodes))]
        graph = helper.make_graph(nodes, "random", inputs, list(map(_value, outputs)), self.weights)
        opsets = {"": 9} if self.is_old else {"": 17, "com.microsoft": 1, "local": 1}
        return helper.make_model(
            graph,
            opset_imports=[helper.make_opsetid(*opset) for opset in opsets.items()],
            ir_version=3 if self.is_old else 10,
            functions=[] if self.is_old else _functions(),
        )

    def grow(self, count):
        blocks = [self.unary, self.skip, self.dense, self.dense, self.halves, self.reshape]
        if not self.is_old:
            blocks += [self.contrib, self.call, self.sequence]
        if self.depth < 2:
            blocks += [self.branch, self.loop]
        for _ in range(count):
            self.values.append(self.choose(blocks)(self.values[-1]))

    def choose(self, options):
        return options[self.rng.integers(len(options))]

    def name(self):
        self.count += 1
        return f"t{self.count}"

    def node(self, kind, inputs, outputs=None, **attributes):
        outputs = outputs or [self.name()]
        self.nodes.append(helper.make_node(kind, inputs, outputs, **attributes))
        return outputs[0]

    def constant(self, array):
        tensor = numpy_helper.from_array(np.asarray(array), self.name())
        if self.rng.random() < 0.3:
            return self.node("Constant", [], value=tensor)
        self.weights.append(tensor)
        return tensor.name

    def normal(self, *shape):
        return self.constant(self.rng.normal(0, WIDTH**-0.5, shape).astype(np.float32))

    def body(self, inputs, make_outputs):
        """A graph that sees every value so far."""
        outer = self.nodes, self.values, self.matrices
        self.nodes, self.values, self.matrices = [], list(self.values), list(self.matrices)
        self.depth += 1
        outputs = make_outputs()
        graph = helper.make_graph(self.nodes, "body", inputs, outputs)
        self.depth -= 1
        self.nodes, self.values, self.matrices = outer
        return graph

    def unary(self, value):
        if self.rng.random() < 0.2:
            return self.node("Dropout", [value], [self.name(), ""])
        return self.node(self.choose(["Tanh", "Sigmoid", "Neg", "Softsign"]), [value])

    def skip(self, value):
        return self.node(self.choose(["Add", "Max"]), [value, self.choose(self.values)])

    def dense(self, value):
        if not self.matrices or self.rng.random() < 0.6:
            self.matrices.append(self.normal(WIDTH, WIDTH))
        else:
            self.matrices.append(self.node("Transpose", [self.choose(self.matrices)]))
        product = self.node("MatMul", [value, self.choose(self.matrices[-2:])])
        return self.node("Add", [product, self.normal(WIDTH)])

    def halves(self, value):
        left, right = self.name(), self.name()
        self.node("Split", [value], [left, right], axis=1)
        return self.node("Concat", [self.node("Tanh", [right]), left], axis=1)

    def reshape(self, value):
        flat = self.node("Reshape", [value, self.constant(np.array([-1]))])
        shape = self.node("Shape", [self.choose(self.values)])
        return self.node("Reshape", [self.node("Softsign", [flat]), shape])

    def contrib(self, value):
        return self.node("BiasGelu", [value, self.normal(WIDTH)], domain="com.microsoft")

    def call(self, value):
        slope = self.choose([{}, {"slope": 0.1}])
        name = self.choose(["Project", "Nest"])
        return self.node(name, [value], domain="local", **slope)

    def sequence(self, value):
        pair = self.node("SequenceConstruct", [self.choose(self.values), value])
        longer = self.node("SequenceInsert", [pair, self.unary(value)])
        ends = [self.node("SequenceAt", [longer, self.constant(np.array(i))]) for i in (0, -1)]
        return self.node("Add", ends)

    def branch(self, value):
        def arm():
            self.grow(2)
            return [_value(self.values[-1])]

        total = self.node("ReduceSum", [self.values[0]], keepdims=0)
        condition = self.node("Greater", [total, self.constant(np.float32(0))])
        arms = {name: self.body([], arm) for name in ("then_branch", "else_branch")}
        return self.node("Add", [self.node("If", [condition], **arms), value])

    def loop(self, value):
        iteration, condition, carried = self.name(), self.name(), self.name()

        def step():
            self.values.append(carried)
            self.grow(2)
            next_condition = self.node("Identity", [condition])
            result = self.node("Tanh", [self.values[-1]])
            return [_value(next_condition, [], TensorProto.BOOL), _value(result)]

        inputs = [
            _value(iteration, [], TensorProto.INT64),
            _value(condition, [], TensorProto.BOOL),
            _value(carried),
        ]
        limits = [self.constant(np.array(2)), self.constant(np.array(True))]
        return self.node("Loop", [*limits, value], body=self.body(inputs, step))
