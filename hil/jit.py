"""Compilation with numba, and a disk cache that an upgrade cannot leave stale."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile for Python to call, with arithmetic in source order, so that every caller gets the same bits."""
    # Numba notices edits to a function's own file, but not to the files of the functions that it calls.
    # It files its cache under the qualified name, so a name that changes with all of them closes that gap.
    function.__qualname__ += f"_{_fingerprint()}"
    try:
        return _compile(function, cache=True, nogil=True)
    except RuntimeError:  # no writable cache folder: compile at each start
        return _compile(function, nogil=True)


def entry(function: Any) -> int:
    """The address of a compiled function that has been called, always with the same types."""
    (result,) = function.overloads.values()
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def inner(function: F) -> F:
    """Compile for other compiled code alone, which is much quicker. Python must not call the result."""
    return _compile(function, no_cpython_wrapper=True)


def _compile(function: F, **options: Any) -> F:
    options["error_model"] = "numpy"  # division by zero gives infinity, which trips the run
    options["_nrt"] = False  # without the runtime there is no reference counting, and allocation fails to compile
    options["forceinline"] = True
    return cast(F, numba.njit(no_cfunc_wrapper=True, **options)(function))


@cache
def _fingerprint() -> str:
    """A digest of every source file that holds compiled code, and of this one."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(b"".join(text for text in sources if b"hil.jit" in text)).hexdigest()[:12]
