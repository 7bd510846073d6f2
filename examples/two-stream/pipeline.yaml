# Action recognition from a video's appearance and motion. Run build.py first.
apiVersion: shardpipe.dev/v1alpha1
kind: InferencePipeline
metadata:
  name: two-stream
spec:
  steps:
    - {name: image, op: image, width: 16, height: 12}

    - {name: spatial, model: {uri: build/spatial.onnx}, inputs: {pixels: image.pixels}}
    - {name: looks, op: window, size: 15, inputs: {x: spatial.features}}
    - {name: looks-pyramid, op: pyramid, inputs: {x: looks.y}}

    - {name: flow, op: opticalFlow, inputs: {x: image.pixels}}
    - {name: flows, op: window, size: 10, inputs: {x: flow.y}}
    - {name: temporal, model: {uri: build/temporal.onnx}, inputs: {flows: flows.y}}
    - {name: motions, op: window, size: 15, inputs: {x: temporal.features}}
    - {name: motions-pyramid, op: pyramid, inputs: {x: motions.y}}

    - name: dense
      model: {uri: build/dense.onnx}
      inputs: {spatial: looks-pyramid.y, temporal: motions-pyramid.y}
