"""The commands' cache on disk, of compiled and of traced programs."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs

from diffpop._runtime import traces

MOST_BYTES = 200_000_000


@contextlib.contextmanager
def kept_on_disk() -> Iterator[None]:
    """Keep programs between runs, unless JAX has been told where to keep its own."""
    folder = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else _folder()
    if folder is None:
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    _trim(folder)  # A run that was interrupted has not trimmed it.
    try:
        with traces.kept_in(folder):
            yield
    finally:
        _trim(folder)


def _folder() -> Path | None:
    """diffpop's folder in the user's cache, or None if it cannot be written."""
    try:
        folder = platformdirs.user_cache_path("diffpop", appauthor=False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _trim(folder: Path) -> None:
    """Delete the programs used longest ago, until the rest are within the bound.

    JAX's own bound would miss the traces, and fails on entries that were written without it.
    """
    programs, held = [], 0
    for file in (*folder.glob("*-cache"), *folder.glob("trace-*")):
        with contextlib.suppress(OSError):  # Another command may be trimming too.
            facts = file.stat()
            programs.append((max(facts.st_atime, facts.st_mtime), facts.st_size, file))
    for _, size, file in sorted(programs, reverse=True):
        if (held := held + size) > MOST_BYTES:
            with contextlib.suppress(OSError):
                file.unlink()
