# Sentence embeddings from MiniLM, cut into three stages on three nodes.
apiVersion: shardpipe.dev/v1alpha1
kind: InferencePipeline
metadata:
  name: minilm
spec:
  model:
    uri: hf://Xenova/all-MiniLM-L6-v2/onnx/model.onnx
    shapes:
      input_ids: [1, 32]
      attention_mask: [1, 32]
      token_type_ids: [1, 32]
  splits: [pipeline]
  nodes:
    max: 3
