"""Limit the BLAS linear algebra libraries to one thread.

With one thread, the results are exactly the same on any number of cores. Also, no BLAS thread competes with the
real-time loop for a core.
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
