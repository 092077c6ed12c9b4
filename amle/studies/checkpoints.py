"""A study's folder: `study.json` says which study it is, and `runs/` has one file for each finished run.

Each file is written whole or not at all, so a study that is killed loses only the runs under way. Every format
that has been released must stay readable. A new key that earlier releases can ignore keeps the format; for any
other change of layout, raise FORMAT and migrate here.
"""

import json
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
        if manifest.is_file():
            self._check(manifest, identity)
        elif self.folder.is_file() or any(not path.name.startswith(".") for path in self.folder.glob("*")):
            raise DataError(f"{self.folder} is neither empty nor a study's folder. Name a new folder.")
        else:
            write_atomically(manifest, json.dumps({"format": FORMAT, "intervals": kind, **identity}, allow_nan=False))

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
