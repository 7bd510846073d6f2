"""An event loop with a fake clock, which jumps to the next timer instead of waiting for it."""

import asyncio
import selectors


class _JumpingSelector(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "Deadlock: no task can run, and no timer is set."
        self.now += timeout
        return []


class VirtualTimeLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self._clock = _JumpingSelector()
        super().__init__(self._clock)

    def time(self):
        return self._clock.now

    def run_in_executor(self, executor, function, *arguments):
        async def inline():
            await asyncio.sleep(0.2)  # Planning, the only such work, takes time.
            return function(*arguments)

        return self.create_task(inline())


def simulate(coroutine):
    """Run a coroutine in virtual time. An exception in a callback or a lost task fails it."""
    problems = []
    with asyncio.Runner(loop_factory=VirtualTimeLoop) as runner:
        runner.get_loop().set_exception_handler(lambda _, context: problems.append(context))
        try:
            return runner.run(coroutine)
        finally:
            assert not problems
