# MiniLM, cut into three stages on three nodes. It takes token ids, and returns one vector for each
# token. To get a sentence embedding, the client tokenises the text and pools those vectors.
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
