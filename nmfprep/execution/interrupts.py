"""Ctrl-C reaches the whole process group, but only the driver should answer it, and at a safe moment."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import Any


@contextmanager
def holding_interrupts() -> Iterator[None]:
    """Start workers in here. They will never see SIGINT, and the first signal to the driver waits for the
    end of the block, because Dask cannot close a cluster that is half started."""
    held: list[int] = []

    def hold(number: int, _: Any) -> None:
        if held:
            raise KeyboardInterrupt
        held.append(number)

    try:
        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM):
                    stack.callback(signal.signal, number, signal.signal(number, hold) or signal.SIG_DFL)
            if hasattr(signal, "pthread_sigmask"):
                resource_tracker.ensure_running()  # Its start would undo the mask.
                # Dask's threads inherit the mask, and so does every process that they start.
                mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
                stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
            yield
    finally:
        if held:
            signal.raise_signal(held[0])
