apiVersion: v2
name: shardpipe
description: Serve ONNX models from a few small machines, split across them.
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.29.0-0"
keywords: [onnx, inference, edge, raspberry-pi, operator]
