"""Writing files so that a failure never spoils what was there."""

import os
import uuid
from pathlib import Path

from amle.errors import AmleError


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> Path:
    """Write beside the target, then rename over it. Text is UTF-8."""
    # A link is followed, or the rename would replace the link and not its file.
    target = Path(os.path.realpath(Path(path).expanduser()))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(draft, "xb") as stream:
                stream.write(content.encode() if isinstance(content, str) else content)
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise AmleError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier file of that name is untouched. "
            "Check that the folder is writable, the disk has room and no other program holds the file."
        ) from error
    return Path(path)
