"""An exception on one rank is raised on all, or else ends the job: it never leaves one waiting."""

from __future__ import annotations

import contextlib
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from typing import TypeVar, cast

import numpy as np
from mpi4py import MPI

T = TypeVar("T")

# How long a rank that has failed waits for the others, which may be stuck in a collective call.
_PATIENCE_SECONDS = 10.0


def _free(comm: MPI.Comm, key: int, channels: tuple[MPI.Comm, ...]) -> None:
    for channel in channels:
        channel.Free()


_CHANNELS = MPI.Comm.Create_keyval(delete_fn=_free)


def collectively(function: Callable[[], T], comm: MPI.Comm) -> T:
    """Call the user's code, and raise on every rank if it raises on any."""
    if comm.size == 1:
        return function()
    channel, failed = _channels(comm)[0], np.zeros(1, dtype=np.intc)
    try:
        result = function()
    except BaseException as error:
        failed[0] = 1
        _wait_or_abort(channel.Iallreduce(MPI.IN_PLACE, failed), error, comm)
        channel.allgather(f"Rank {comm.rank} raised {type(error).__name__}: {error}")
        raise
    channel.Iallreduce(MPI.IN_PLACE, failed).Wait()
    if failed[0]:
        raise RuntimeError(next(filter(None, channel.allgather(None))))
    return result


@contextlib.contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """Let an exception out only if every rank has one."""
    channel = _channels(comm)[1] if comm.size > 1 else None
    try:
        yield
    except BaseException as error:
        if channel is not None:
            _wait_or_abort(channel.Ibarrier(), error, comm)
        raise


def _channels(comm: MPI.Comm) -> tuple[MPI.Comm, MPI.Comm]:
    """Two copies of `comm`, on which no collective call of the user's can be in progress."""
    channels = comm.Get_attr(_CHANNELS)
    if channels is None:
        comm.Set_attr(_CHANNELS, channels := (comm.Dup(), comm.Dup()))
    return cast(tuple[MPI.Comm, MPI.Comm], channels)


def _wait_or_abort(request: MPI.Request, error: BaseException, comm: MPI.Comm) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not request.Test():
        if time.monotonic() > deadline:
            report = "".join(traceback.format_exception(error))
            sys.stdout.flush()
            print(
                f"{report}Rank {comm.rank} raised this, and the other ranks are still waiting for "
                "it, so the job ends here.",
                file=sys.__stderr__,
                flush=True,
            )
            comm.Abort(1)
        time.sleep(1e-3)
