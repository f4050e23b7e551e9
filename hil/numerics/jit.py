"""Compilation with numba."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from hil.numerics.jit_cache import CheckedCache

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile for Python to call, with arithmetic in source order, so that every caller gets the same bits."""
    dispatcher: Any = _compile(function, nogil=True)
    with suppress(RuntimeError):  # with no writable cache folder, the function is compiled at each start
        dispatcher._cache = CheckedCache(function)
    return cast(F, dispatcher)


def entry(function: Any) -> int:
    """Return the address of a compiled function. It must have been called, always with the same types."""
    (result,) = function.overloads.values()
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def inner(function: F) -> F:
    """Compile for other compiled code alone, which is much quicker. Python must not call the result."""
    return _compile(function, no_cpython_wrapper=True)


def outlined(function: F) -> F:
    """Compile like `inner`, but do not copy the code into each caller. This suits a large function with many."""
    return _compile(function, no_cpython_wrapper=True, forceinline=False)


def view(function: F) -> F:
    """Compile like `inner` a function that returns a view of an array. Numba allows that only when it inlines."""
    return _compile(function, no_cpython_wrapper=True, inline="always")


def _compile(function: F, **options: Any) -> F:
    options["error_model"] = "numpy"  # division by zero gives infinity, which trips the run
    options["_nrt"] = False  # without the runtime there is no reference counting, and allocation fails to compile
    options.setdefault("forceinline", True)
    return cast(F, numba.njit(no_cfunc_wrapper=True, **options)(function))
