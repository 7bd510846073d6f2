"""Calls a gateway as KServe's manual does, and prints what came back. It has no code of ours."""

import asyncio
import json
import sys

import numpy as np
from kserve import (
    InferenceGRPCClient,
    InferenceRESTClient,
    InferInput,
    InferRequest,
    RESTConfig,
)


def request(model, x, *, is_binary, name="x"):
    tensor = InferInput(name, list(x.shape), "FP32")
    tensor.set_data_from_numpy(x, binary_data=is_binary)
    return InferRequest(model, [tensor], request_id="order-7")


async def outcome(call):
    try:
        reply = await call
    except Exception as error:
        return {"error": str(error)}
    outputs = {output.name: output.as_numpy().tolist() for output in reply.outputs}
    return {"id": reply.id, "outputs": outputs}


async def over_http(url, model, x):
    client = InferenceRESTClient(RESTConfig(protocol="v2", timeout=120))

    def infer(request):
        return outcome(client.infer(url, request, model_name=model))

    binary_reply = request(model, x, is_binary=True)
    binary_reply.parameters = {"binary_data_output": True}
    return {
        "health": [
            await client.is_server_live(url),
            await client.is_server_ready(url),
            await client.is_model_ready(url, model),
        ],
        "listed": await infer(request(model, x, is_binary=False)),
        "binary": await infer(binary_reply),
        "misnamed": await infer(request(model, x, is_binary=False, name="z")),
    }


async def over_grpc(address, model, x):
    async with InferenceGRPCClient(address, timeout=120) as client:
        return {
            "health": [
                await client.is_server_live(),
                await client.is_server_ready(),
                await client.is_model_ready(model),
            ],
            "listed": await outcome(client.infer(request(model, x, is_binary=False))),
            "binary": await outcome(client.infer(request(model, x, is_binary=True))),
            "misnamed": await outcome(client.infer(request(model, x, is_binary=True, name="z"))),
        }


async def main(http, grpc, model, values):
    x = np.array(json.loads(values), np.float32)
    results = {
        "http": await over_http(f"http://{http}", model, x),
        "grpc": await over_grpc(grpc, model, x),
    }
    print(json.dumps(results))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
