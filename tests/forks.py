"""Run a function in a forked child, which inherits the loaded kernels and so starts at once."""

import os
import signal
import traceback
import warnings

import pytest

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
KILLED = -getattr(signal, "SIGKILL", 9)


def fork(work, seconds=60):
    """Returns the child's id. A child that hangs is ended by its own alarm."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # about threads
        if child := os.fork():
            return child
    try:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(seconds)
        work()
        os._exit(0)
    except BaseException:
        os.write(2, traceback.format_exc().encode())
    finally:
        os._exit(1)


def status_of(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def in_child(work):
    assert status_of(fork(work)) == 0


def die():
    os.kill(os.getpid(), signal.SIGKILL)
