# Takes a JPEG or PNG, and returns the five best ImageNet labels. Run build.py first.
apiVersion: shardpipe.dev/v1alpha1
kind: InferencePipeline
metadata:
  name: resnet
spec:
  steps:
    - name: image
      op: image
      resize: 256
      mean: [0.485, 0.456, 0.406]
      std: [0.229, 0.224, 0.225]
    - name: model
      model: {uri: build/resnet50.onnx}
      inputs: {pixel_values: image.pixels}
    - name: labels
      op: labels
      file: build/labels.txt
      inputs: {scores: model.logits}
  splits: [pipeline]
  nodes: {max: 3}
