"""Holding the linear algebra to one thread: it then gives the same bits on any number of cores, and none is left
spinning beside the tick."""

import sys
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController


def one_thread() -> AbstractContextManager[Any]:
    limited: AbstractContextManager[Any] = _pools(len(sys.modules)).limit(limits=1)
    return limited


@lru_cache(maxsize=1)
def _pools(modules: int) -> Any:
    """The search takes tens of milliseconds, so it is repeated only after an import, which may have brought a BLAS."""
    return ThreadpoolController()
