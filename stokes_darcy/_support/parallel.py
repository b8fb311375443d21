"""Keeping ranks in step, so that an error is raised on all of them or on none."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def on_root(comm: Any, work: Callable[[], T], share: bool = True) -> T:
    """Do `work` on rank 0. If it fails, every rank raises, so that none is left waiting.

    The other ranks receive its value if `share` is true, and None otherwise.
    """
    value: Any = None
    failure = None
    if comm.rank == 0:
        try:
            value = work()
        except Exception as error:
            failure = error
    if comm.size > 1:
        sent, sent_failure = comm.bcast((value if share else None, failure))
        if comm.rank != 0:
            value, failure = sent, sent_failure
    if failure is not None:
        raise failure
    return value


def on_all(comm: Any, work: Callable[[], Any]) -> None:
    """Do `work` on every rank. If a file fails it on any, every rank raises."""
    failure = None
    try:
        work()
    except OSError as error:
        failure = error
    for found in filter(None, comm.allgather(failure)):
        raise failure or found


def anywhere(comm: Any, flags: Any) -> bool:
    """Tell whether any of `flags` is true on any rank."""
    return bool(total(comm, bool(np.any(flags))))


def total(comm: Any, values: Any) -> Any:
    """Sum `values` over the ranks. For one rank, skip mpi4py, whose pickling is slow."""
    return values if comm.size == 1 else comm.allreduce(values)
