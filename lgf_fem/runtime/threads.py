"""One thread a rank, unless the user chose otherwise: more would fight over the ranks' cores."""

import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def _chosen() -> bool:
    return any(name in os.environ for name in VARIABLES)


def limit_at_start() -> None:
    """For a process that has not loaded NumPy or torch yet."""
    if not _chosen():
        os.environ.update(dict.fromkeys(VARIABLES, "1"))


def limit_for(ranks: int) -> AbstractContextManager[Any]:
    """For a block of code in someone else's process."""
    if ranks == 1 or _chosen():
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)
