"""Recovery from a crash in native code, which some unusual inputs cause in ONNX Runtime.

If replayed, such a request would crash one worker after another. So the worker reports it to the
gateways, and then re-executes itself under the same process id, since its memory may be corrupt.
"""

import asyncio
import ctypes
import faulthandler
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from shardpipe_worker.transport.messages import RequestContext

_SIGNALS = (signal.SIGFPE, signal.SIGSEGV, signal.SIGABRT)
_FLUSH_SECONDS = 0.5  # The time for the report to reach the gateways.
_WATCHDOG_SECONDS = 10  # The crashed thread may hold a lock that Python needs.

_SignalHandler = ctypes.CFUNCTYPE(None, ctypes.c_int)
_set_handler = ctypes.CDLL(None).signal
_set_handler.argtypes = ctypes.c_int, ctypes.c_void_p


class CrashHandler:
    _running: Sequence[RequestContext] = ()  # The requests whose shard is running now.

    def install(self, report: Callable[[Sequence[RequestContext], str], None]) -> None:
        """Catch crashes. `report` gets the requests and the signal, on the event loop's thread."""
        self._report = report
        self._loop = asyncio.get_running_loop()
        self._loop_thread = threading.get_ident()
        # signal.signal would only set a flag and return to the instruction that raised it.
        self._handler = _SignalHandler(self._on_crash)
        for number in _SIGNALS:
            _set_handler(number, self._handler)

    @contextmanager
    def running(self, contexts: Sequence[RequestContext]) -> Iterator[None]:
        """Blame these requests for a crash during the block."""
        self._running = contexts
        try:
            yield
        finally:
            self._running = ()

    def _on_crash(self, number: int) -> None:
        if not self._running:  # No request is to blame, so die by the signal's default action.
            _set_handler(number, None)
            signal.raise_signal(number)
            return
        faulthandler.dump_traceback_later(_WATCHDOG_SECONDS, exit=True)
        name = signal.Signals(number).name
        if threading.get_ident() == self._loop_thread:
            self._report(self._running, name)
        else:
            self._loop.call_soon_threadsafe(self._report, self._running, name)
        time.sleep(_FLUSH_SECONDS)
        signal.pthread_sigmask(signal.SIG_SETMASK, ())  # A blocked signal would survive exec.
        os.execv(sys.executable, sys.orig_argv)
