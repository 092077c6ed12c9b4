"""Writing files so that a failure never spoils what was there."""

import errno
import os
import shutil
import stat
import uuid
from contextlib import suppress
from functools import partial
from pathlib import Path

from amle.errors import AmleError

_ANY_WRITE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> Path:
    """Write beside the target, then rename over it. Text is UTF-8. A file that is replaced keeps its permissions."""
    # A link is followed, or the rename would replace the link and not its file.
    target = Path(os.path.realpath(Path(path).expanduser()))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        earlier = _replaceable(target)
        # The draft of a file that may be private is private from its first moment.
        opener = partial(os.open, mode=0o600 if earlier else 0o666)
        try:
            with open(draft, "xb", opener=opener) as stream:
                if earlier:
                    _pass_on_access(target, earlier, draft)
                stream.write(content.encode() if isinstance(content, str) else content)
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise AmleError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier file of that name is untouched. "
            "Check that the file and its folder are writable, the disk has room and no other program holds the file."
        ) from error
    return Path(path)


def _replaceable(target: Path) -> os.stat_result | None:
    """The status of the file that is there, if any. A rename would heed only the permissions of the folder."""
    try:
        status = target.stat()
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(status.st_mode):
        raise OSError(errno.EINVAL, "it is a folder or a device, not a file")
    # An administrator has access to everything, but a file marked read-only is still meant to stay.
    if not (status.st_mode & _ANY_WRITE and os.access(target, os.W_OK)):
        raise OSError(errno.EACCES, "the file is read-only")
    return status


def _pass_on_access(target: Path, status: os.stat_result, draft: Path) -> None:
    """Give the draft the target's owner, group, mode and access list, as far as this user and this disk allow."""
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(draft, -1, status.st_gid)
            os.chown(draft, status.st_uid, -1)
    with suppress(OSError):
        shutil.copystat(target, draft)
        if draft.stat().st_gid != status.st_gid:  # what one group was allowed must not pass to another
            draft.chmod(stat.S_IMODE(status.st_mode) & ~stat.S_IRWXG)
