"""Limiting BLAS to one thread.

It then gives the same bits on any number of cores, and no BLAS thread keeps a core busy beside the tick.
"""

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
    """Find the loaded BLAS libraries. This takes tens of milliseconds, so it is repeated only after an import."""
    return ThreadpoolController()
