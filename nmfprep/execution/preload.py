"""Loaded by each worker of the local cluster as it starts."""

import signal

# Ctrl-C reaches the whole process group. The driver answers it, and closes the workers in order.
signal.signal(signal.SIGINT, signal.SIG_IGN)
