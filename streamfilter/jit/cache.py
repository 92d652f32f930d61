"""The compiled kernels on disk. The cache only saves time, so nothing that is wrong with it stops a start."""

import functools
import hashlib
import logging
import pickle
from collections.abc import Callable
from typing import Any

log = logging.getLogger(__name__)


def enable_cache(dispatcher: Any, stamp: str) -> None:
    """Cache a kernel for as long as `stamp`, a digest of its sources, stays the same."""
    uncached = getattr(dispatcher, "_cache", None)
    try:
        dispatcher.enable_caching()
        dispatcher._cache._cache_file = _CheckedFiles(dispatcher._cache._cache_file, stamp)
    except RuntimeError:
        _warn_once(
            "no folder can hold the compiled kernels, so each start compiles them again; set NUMBA_CACHE_DIR"
        )
    except (AttributeError, ImportError):
        dispatcher._cache = uncached
        _warn_once("this version of numba cannot cache the kernels, so each start compiles them again")


class _CheckedFiles:
    """Wraps numba's index and data files for one kernel, which numba itself trusts.

    An entry carries a checksum, and says what it was compiled from: the index is written first, so after a
    failed write it points at whatever that file held before.
    """

    def __init__(self, files: Any, stamp: str) -> None:
        from numba.core.serialize import dumps

        self._files, self._stamp, self._folder = files, stamp, files._cache_path
        self._dumps: Callable[[object], bytes] = dumps
        # numba watches only the entry point's own file, and would run stale code after its callees change.
        files._source_stamp = stamp

    def load(self, key: object) -> Any:
        try:
            if (entry := self._files.load(key)) is None:
                return None
            checksum, body = entry
            if hashlib.sha256(body).digest() != checksum:
                raise ValueError("wrong checksum")
            stamp, stored_key, compiled = pickle.loads(body)
        except Exception:  # Unpickling damaged bytes can raise anything.
            _warn_once(f"the cache of compiled kernels in {self._folder} is damaged; compiling them again")
            self.flush()
            return None
        return compiled if (stamp, stored_key) == (self._stamp, key) else None

    def save(self, key: object, compiled: object) -> None:
        body = self._dumps((self._stamp, key, compiled))
        try:
            self._files.save(key, (hashlib.sha256(body).digest(), body))
        except Exception as error:  # It reads the index, which is still damaged if it could not be replaced.
            self._cannot_write(error)

    def flush(self) -> None:
        try:
            self._files.flush()
        except OSError as error:
            self._cannot_write(error)

    def _cannot_write(self, error: Exception) -> None:
        cause = getattr(error, "strerror", None) or "it is damaged"
        _warn_once(
            f"cannot write to the cache of compiled kernels in {self._folder} ({cause}), so each start "
            "compiles them again; make room there, or set NUMBA_CACHE_DIR"
        )


@functools.cache
def _warn_once(message: str) -> None:
    log.warning(message)
