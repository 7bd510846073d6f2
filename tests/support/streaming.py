"""tritonclient's gRPC stream, with its replies in a queue."""

import queue
from contextlib import contextmanager

import tritonclient.grpc as triton

from shardpipe.arrays import datatype_of


class TritonStream:
    def __init__(self, client, model, headers):
        self.client = client
        self._model = model
        self._replies = queue.Queue()
        client.start_stream(lambda result, error: self._replies.put(error or result), None, headers)

    def send(self, arrays, **options):
        inputs = [triton.InferInput(n, list(a.shape), datatype_of(a)) for n, a in arrays.items()]
        for tensor, array in zip(inputs, arrays.values(), strict=True):
            tensor.set_data_from_numpy(array)
        self.client.async_stream_infer(self._model, inputs, **options)

    def unread_replies(self):
        return self._replies.qsize()

    def reply(self):
        """The next result, or error."""
        return self._replies.get(timeout=120)

    def outputs(self):
        reply = self.reply()
        if isinstance(reply, Exception):
            raise reply
        return {output.name: reply.as_numpy(output.name) for output in reply.get_response().outputs}


@contextmanager
def triton_stream(address, model, headers=None):
    with triton.InferenceServerClient(address) as client:
        try:
            yield TritonStream(client, model, headers)
        finally:
            client.stop_stream(cancel_requests=True)
