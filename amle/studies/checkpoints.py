"""A study's folder: `study.json` says which study it is, and `runs/` has one file for each finished run.

Each file is written whole or not at all, so a study that is killed loses only the runs under way. Every format
that has been released must stay readable. A new key that earlier releases can ignore keeps the format; for any
other change of layout, raise FORMAT and migrate here.

The first study to write `study.json` owns the folder. No lock is held after that: a second process with the same
study can only write the same runs, and a study that is killed leaves nothing to unlock.
"""

import json
import os
import uuid
from pathlib import Path
from typing import Any

from amle.errors import AmleError, DataError
from amle.files import write_atomically
from amle.hints import FilePath
from amle.report.strict_json import plain
from amle.symbolic import storing

FORMAT = 2  # 1 did not name its kind of interval, which was always Wald's
# What a whole run has in every release. "findings" is not among them, since a run without it is still whole.
RUN_KEYS = {"run", "converged", "method", "reason", "seconds", "loglik", "warnings", "guess", "estimates"}

Record = dict[str, Any]


class Checkpoints:
    """Opens the folder for the study that `identity` describes, or refuses it.

    `kind` is that of the runs' intervals. A study keeps the one that it began with, so that no figure mixes two.
    """

    def __init__(self, folder: FilePath, identity: dict[str, Any], kind: str) -> None:
        self.kind = kind
        self.folder = Path(folder).expanduser()
        manifest = self.folder / "study.json"
        identity = json.loads(json.dumps(plain(identity)))  # as it would be read back
        # Looked at before the manifest, which another process may write at any moment.
        is_in_use = self.folder.is_file() or any(not path.name.startswith(".") for path in self.folder.glob("*"))
        if is_in_use and not manifest.is_file():
            raise DataError(f"{self.folder} is neither empty nor a study's folder. Name a new folder.")
        description = json.dumps({"format": FORMAT, "intervals": kind, **identity}, allow_nan=False)
        if is_in_use or not _claim(manifest, description):
            self._check(manifest, identity)

    def _check(self, manifest: Path, identity: dict[str, Any]) -> None:
        try:
            stored = json.loads(manifest.read_bytes())
            if stored["format"] > FORMAT:
                raise DataError(f"{manifest} is in format {stored['format']}, from a later amle. Upgrade amle.")
            self.kind = stored["intervals"] if stored["format"] > 1 else "wald"
            # Both models pass through today's reader, so that only their meaning is compared.
            for side in (stored, identity):
                side["model"] = storing.encode(storing.decode(side["model"]))
        except (OSError, ValueError, KeyError, TypeError, IndexError) as error:
            raise DataError(f"{manifest} is damaged ({error!r}). Name a new folder.") from error
        different = [name for name in identity if stored.get(name) != identity[name]]
        if different:
            raise DataError(
                f"{self.folder} holds a different study: it differs in its {', '.join(different)}. Repeat "
                "that study's settings to resume it, or name a new folder."
            )

    def finished(self, runs: int) -> dict[int, Record]:
        """The stored runs below `runs`. One that something else has damaged is left out, and so run again."""
        found = {}
        for path in (self.folder / "runs").glob("[0-9]*.json"):
            try:
                record = json.loads(path.read_bytes())
            except OSError as error:
                raise AmleError(f"Cannot read {path}: {error.strerror}.") from error
            except ValueError:
                continue
            is_whole = isinstance(record, dict) and record.keys() >= RUN_KEYS and path == self._path(record["run"])
            if is_whole and record["run"] < runs:
                found[record["run"]] = record
        return found

    def store(self, record: Record) -> None:
        write_atomically(self._path(record["run"]), json.dumps(record, allow_nan=False))

    def _path(self, run: Any) -> Path:
        return self.folder / "runs" / f"{run!s:0>6}.json"


def _claim(manifest: Path, text: str) -> bool:
    """Create the manifest, unless it exists. Of several processes that try at once, exactly one succeeds."""
    draft = write_atomically(manifest.with_name(f".{uuid.uuid4().hex}.claim"), text)
    try:
        try:
            os.link(draft, manifest)  # unlike a rename, this never replaces a file
        except OSError:
            # Some drives have no links. An empty file then takes the name first, or finds that it is taken.
            manifest.touch(exist_ok=False)
            os.replace(draft, manifest)
    except FileExistsError:
        return False
    except OSError as error:
        raise AmleError(f"Cannot write {manifest}: {error.strerror}.") from error
    finally:
        draft.unlink(missing_ok=True)
    return True
