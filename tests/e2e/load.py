"""Steady client load on a Service, with every answer checked against the unsplit model."""

import itertools
import threading
import time
from contextlib import suppress

import numpy as np

from shardpipe.errors import ShardpipeError
from shardpipe.protocol.client import InferenceClient
from tests.cluster.driver import CommandError, wait_for
from tests.support.graphs import run_whole

WIDTH = 32
_CLIENTS = 2
_PAUSE_SECONDS = 0.03


def sample(seed):
    return {"x": np.random.default_rng(seed).normal(size=(1, WIDTH)).astype(np.float32)}


def is_close(actual, expected):
    return actual.keys() == expected.keys() and all(
        actual[name].shape == array.shape
        and np.abs(actual[name] - array).max() <= 1e-4 * np.abs(array).max()
        for name, array in expected.items()
    )


class Load:
    """Leaving the block fails if any request failed, or had an answer of none of `models`."""

    def __init__(self, pipeline, *models, token=None):
        self._pipeline = pipeline
        self._token = token
        self._cases = [
            (inputs, {model: run_whole(model.path, inputs) for model in models})
            for inputs in map(sample, range(8))
        ]
        self._stop = threading.Event()
        self._endpoints = wait_for(pipeline.endpoints, "the Service to have an endpoint")
        self._threads = [threading.Thread(target=self._follow_service, daemon=True)] + [
            threading.Thread(target=self._send, args=(first,), daemon=True)
            for first in range(_CLIENTS)
        ]
        self.answers = []
        """The model that gave each."""
        self.failures = []

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        self.flows()
        return self

    def __exit__(self, error_type, *_):
        try:
            if error_type is None:
                self.flows()
        finally:
            self._stop.set()
        if error_type is None:
            for thread in self._threads:
                thread.join(60)
                assert not thread.is_alive(), "A request was never answered."
            assert not self.failures

    def flows(self, count=20):
        """Wait for that many more answers. Returns the models that gave them."""
        start = len(self.answers)
        wait_for(lambda: self.failures or len(self.answers) >= start + count, "answers")
        assert not self.failures
        return set(self.answers[start:])

    def _follow_service(self):
        while not self._stop.wait(1.5):
            self._look_up()

    def _look_up(self):
        # Like kube-proxy, this keeps what it knows while the API server is down.
        with suppress(CommandError):
            self._endpoints = self._pipeline.endpoints()

    def _send(self, first):
        for turn in itertools.count(first):
            if self._stop.wait(_PAUSE_SECONDS):
                return
            inputs, expected = self._cases[turn % len(self._cases)]
            if not (endpoints := self._endpoints):
                self.failures.append("The Service has no endpoint.")
                return
            address = endpoints[turn % len(endpoints)]
            try:
                with InferenceClient(address, self._token) as client:
                    outputs = client.infer(self._pipeline.name, inputs)
            except ShardpipeError as error:
                self.failures.append(f"{time.strftime('%X')} {address}: {error}")
                return
            models = [model for model, answer in expected.items() if is_close(outputs, answer)]
            (self.answers if models else self.failures).append(models[0] if models else outputs)
