"""The disk cache of machine code. An entry that is stale or damaged is compiled again."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

NEVER_COMPILED = ("cli", "plots", "testing", "web")
"""Packages that hold no compiled code, and that import-linter keeps compiled code from importing."""

_DIGEST_BYTES = hashlib.sha256().digest_size


@cache
def source_digest() -> bytes:
    """Return a digest of every source file from which compiled code could take a function or a constant.

    Numba itself notices edits only to the file of the function that it compiles.
    """
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        if path.relative_to(package).parts[0] not in NEVER_COMPILED:
            with suppress(OSError):  # an editor's lock file may be a link that leads nowhere
                digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.digest()


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """Numba's index and data files, with a checksum over each entry's machine code and its sources."""

    def load(self, key: Any) -> Any:
        stored_key, data = super().load(key) or (None, None)
        return data if stored_key == key else None

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def _load_index(self) -> dict[Any, str]:
        try:
            return dict(super()._load_index())
        except Exception:  # a damaged pickle can raise any error
            return {}

    def _load_data(self, name: str) -> Any:
        content = Path(self._data_path(name)).read_bytes()
        checksum, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        return pickle.loads(payload) if checksum == self._checksum(payload) else None

    def _save_data(self, name: str, data: Any) -> None:
        payload = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(self._checksum(payload) + payload)

    def _checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(repr(self._source_stamp).encode() + payload).digest()


class CheckedCache(FunctionCache):  # type: ignore[misc]
    """The disk cache for the machine code of one function.

    The constructor raises a RuntimeError if there is no writable cache folder.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), source_digest()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # whatever is wrong with the entry, compiling it again is the remedy
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError, ValueError):  # a full disk costs only the next start's time
            super().save_overload(sig, data)
