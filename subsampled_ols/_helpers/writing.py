"""Write a file whole or not at all, by way of a draft beside it."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def drafted(content: bytes, target: Path, mode: int = 0o666) -> Iterator[Path]:
    """A hidden file with this content, which is removed unless it was renamed."""
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def write_new(content: bytes, path: Path) -> None:
    """Never over another file."""
    with drafted(content, path) as draft:
        try:
            os.link(draft, path)  # unlike a renaming, it fails if the name is taken
        except OSError:  # some file systems have no links
            if os.path.lexists(path):
                raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
            draft.rename(path)
