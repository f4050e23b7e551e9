"""Compilation with numba."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from hil.numerics.jit_cache import CheckedCache

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile a function that Python may call.

    The compiler does not reorder the arithmetic, so the same inputs always give exactly the same results.
    """
    dispatcher: Any = _compile(function, nogil=True)
    with suppress(RuntimeError):  # with no writable cache folder, the function is compiled at each start
        dispatcher._cache = CheckedCache(function)
    return cast(F, dispatcher)


def entry_point(function: F, *arguments: Any) -> F:
    """Return the machine code of a `compiled` function for arguments like these, as a function that Python may call.

    Numba otherwise finds the type of every argument at each call, which for a large tuple takes longer than a tick.
    The returned function checks no types, so give it only arrays with the same types and layouts as these.
    """
    dispatcher: Any = function
    return cast(F, dispatcher.compile(tuple(map(numba.typeof, arguments))))


def inner(function: F) -> F:
    """Compile a function that only compiled code may call. This compiles much faster than `compiled`."""
    return _compile(function, no_cpython_wrapper=True)


def outlined(function: F) -> F:
    """Like `inner`, but the code is not copied into each caller. Use it for a large function with many callers."""
    return _compile(function, no_cpython_wrapper=True, forceinline=False)


def view(function: F) -> F:
    """Like `inner`, for a function that returns a view of an array. Numba allows that only if it inlines the call."""
    return _compile(function, no_cpython_wrapper=True, inline="always")


def _compile(function: F, **options: Any) -> F:
    options["error_model"] = "numpy"  # division by zero gives infinity, which trips the run
    options["_nrt"] = False  # without the runtime there is no reference counting, and allocation fails to compile
    options.setdefault("forceinline", True)
    return cast(F, numba.njit(no_cfunc_wrapper=True, **options)(function))
