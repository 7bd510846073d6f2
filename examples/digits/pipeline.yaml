# Handwritten digits, read by a tree of small models. Run train.py first.
apiVersion: shardpipe.dev/v1alpha1
kind: InferencePipeline
metadata:
  name: digits
spec:
  steps:
    - name: trunk
      model: {uri: build/trunk.onnx}
    - name: parity
      model: {uri: build/parity.onnx}
      inputs: {x: trunk.features}
    - name: shape
      model: {uri: build/shape.onnx}
      inputs: {x: trunk.features}

    - name: closed # 0, 6
      model: {uri: build/closed.onnx}
      inputs: {x: trunk.features}
      when: {argmax: shape.logits, in: [0]}
    - name: straight # 1, 4, 7
      model: {uri: build/straight.onnx}
      inputs: {x: trunk.features}
      when: {argmax: shape.logits, in: [1]}
    - name: curved
      model: {uri: build/curved.onnx}
      inputs: {x: trunk.features}
      when: {argmax: shape.logits, in: [2]}

    - name: hooked # 2, 3, 5
      model: {uri: build/hooked.onnx}
      inputs: {x: curved.features}
      when: {argmax: curved.logits, in: [0]}
    - name: looped # 8, 9
      model: {uri: build/looped.onnx}
      inputs: {x: curved.features}
      when: {argmax: curved.logits, in: [1]}
  outputs:
    digit: [closed.answer, straight.answer, hooked.answer, looped.answer]
    odd: parity.answer
  samples: build/samples.npz
  # Models this small are fastest on one node. Forcing cuts shows branches running on other nodes.
  splits: [pipeline]
  nodes: {max: 3}
