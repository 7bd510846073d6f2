"""Background requests to a pipeline, with every response checked against the unsplit model."""

import math

from shardpipe.errors import ShardpipeError
from shardpipe.verify.load_generator import LoadGenerator
from tests.cluster.driver import wait_for
from tests.support.graphs import run_whole
from tests.support.shards import assert_close

_DRAIN_SECONDS = 60


class Traffic:
    """Leaving the block fails if a request failed, hung, or matched none of the model files.

    Give several `models` if the test replaces one model by another.
    """

    def __init__(self, infer, models, requests, clients=4, pause_seconds=0.002):
        self._infer = infer
        self._clients = clients
        self._matched_models = []
        self._failures = []
        cases = [_Case(inputs, models, self._matched_models, self._failures) for inputs in requests]
        self._generator = LoadGenerator(self._infer_or_record, cases, clients, pause_seconds)

    def __enter__(self):
        self._generator.__enter__()
        try:
            self.wait_for_responses()
        except BaseException:
            self._generator.__exit__()
            raise
        return self

    def __exit__(self, error_type, *_):
        try:
            if error_type is None:
                self.wait_for_responses()
                assert self._generator.finish(_DRAIN_SECONDS) == 0, "A request was never answered."
                assert not self._failures
        finally:
            self._generator.__exit__()

    def wait_for_responses(self, count=None):
        """Wait for `count` more responses, in equal shares so that no client can be hanging.

        Returns the model files that the responses matched.
        """
        share = math.ceil((count or max(20, 5 * self._clients)) / self._clients)
        responses = self._generator.answers
        start, first_match = len(responses), len(self._matched_models)

        def has_enough():
            senders = [response.client for response in responses[start:]]
            return all(senders.count(client) >= share for client in range(self._clients))

        wait_for(lambda: self._failures or has_enough(), "responses")
        assert not self._failures
        return set(self._matched_models[first_match:])

    def _infer_or_record(self, inputs):
        try:
            return self._infer(inputs)
        except Exception as error:  # Any but a ShardpipeError would end the client's thread.
            self._failures.append(error)
            raise ShardpipeError(str(error)) from error


class _Case:
    """Like the load generator's `Case`, but it accepts the outputs of any of several models."""

    def __init__(self, inputs, models, matched_models, failures):
        self.inputs = inputs
        self._expected = {model: run_whole(model, inputs) for model in models}
        self._matched_models = matched_models
        self._failures = failures

    def accepts(self, outputs):
        mismatches = []
        for model, expected in self._expected.items():
            try:
                assert_close(outputs, expected)
            except AssertionError as mismatch:
                mismatches.append(mismatch)
            else:
                self._matched_models.append(model)
                return True
        self._failures += mismatches
        return False
