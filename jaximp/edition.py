"""Which source code this process runs."""

import functools
import hashlib
import os
from pathlib import Path


def _stamps(folder: str) -> dict[str, tuple[int, int]]:
    """For each source file in and below a folder, its size and when it was last written."""
    found = {}
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith(".py"):
                found[entry.path] = entry.stat().st_size, entry.stat().st_mtime_ns
            elif entry.is_dir() and entry.name != "__pycache__":
                found |= _stamps(entry.path)
    return found


def _present_stamps() -> dict[str, tuple[int, int]] | None:
    try:
        return _stamps(str(Path(__file__).parent))
    except OSError:
        return None


# Modules load on first use, and so this is taken when the package is imported, before any of them.
_AT_IMPORT = _present_stamps()


def is_unedited() -> bool:
    """Whether the files are still those from which any module was loaded."""
    return _AT_IMPORT is not None and _present_stamps() == _AT_IMPORT


@functools.cache
def source_digest() -> str | None:
    """The digest of the source as it was imported; None if it was edited before the first call."""
    try:
        content = b"".join(Path(path).read_bytes() for path in sorted(_AT_IMPORT or ()))
    except OSError:
        return None
    return hashlib.sha256(content).hexdigest() if is_unedited() else None
