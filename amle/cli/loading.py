"""Finding the model that a command names."""

import sys
import traceback
from contextlib import redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

import amle
from amle.errors import AmleError, ModelError, suggest

MODULE = "_amle_model_file"


def model(name: str) -> Any:
    found = _find(name, ("model", "study"))
    return found.model if isinstance(found, amle.Study) else found


def study(name: str) -> Any:
    """A Study if there is one, or else the Model."""
    return _find(name, ("study", "model"))


def _find(name: str, wanted: tuple[str, str]) -> Any:
    file, colon, member = name.rpartition(":")
    if not (colon and file.lower().endswith(".py")):
        file, member = name, ""
    if not file.lower().endswith(".py"):
        if name not in amle.models.MODULES:
            raise ModelError(
                f"{name!r} is neither a built-in model nor a .py file. {suggest(name, amle.models.MODULES)}"
            )
        return getattr(amle.models.load(name), wanted[0])()
    path = Path(file).expanduser()
    if not path.is_file():
        raise ModelError(f"There is no model file {file}. Check the path.")
    try:
        with redirect_stdout(sys.stderr):  # the file's own prints must not spoil the results
            return _member(vars(_execute(path)), member, wanted, file)
    except (Exception, SystemExit) as error:
        lines = [x.lineno for x in traceback.extract_tb(error.__traceback__) if x.filename == str(path)]
        if isinstance(error, AmleError) and not lines:
            raise
        line = lines[-1] if lines else getattr(error, "lineno", None)
        cause = str(error) if isinstance(error, AmleError) else f"{type(error).__name__}: {error}"
        if "truth value" in cause:
            cause = "Python's `if`, `max` and `min` cannot take a symbol. Use amle.where, fmax and fmin."
        raise ModelError(f"{file}{f', line {line}' if line else ''}: {cause}") from error


def _execute(path: Path) -> ModuleType:
    import cloudpickle

    module = sys.modules[MODULE] = ModuleType(MODULE)
    module.__file__ = str(path)
    cloudpickle.register_pickle_by_value(module)  # workers cannot import it
    sys.path.append(str(path.resolve().parent))
    source = path.read_bytes()
    utf16 = source[:2] in (b"\xff\xfe", b"\xfe\xff")  # as PowerShell writes
    exec(compile(source.decode("utf-16") if utf16 else source, str(path), "exec"), vars(module))
    return module


def _member(namespace: dict[str, Any], member: str, wanted: tuple[str, str], file: str) -> Any:
    kinds = {"model": amle.Model, "study": amle.Study}
    if not member:
        for usual in wanted:
            own = {id(x): name for name, x in namespace.items() if isinstance(x, kinds[usual])}
            if isinstance(namespace.get(usual), kinds[usual]) or callable(namespace.get(usual)):
                member = usual
            elif len(own) > 1:
                raise ModelError(f"{file} holds several: {', '.join(own.values())}. Name one, as in {file}:NAME.")
            else:
                member = next(iter(own.values()), "")
            if member:
                break
        else:
            raise ModelError(f"{file} has no amle.Model, and no function model(). Name yours, as in {file}:NAME.")
    if member not in namespace:
        raise ModelError(f"{file} has no {member!r}. {suggest(member, (x for x in namespace if x[0] != '_'))}")
    found = namespace[member]() if callable(namespace[member]) else namespace[member]
    if not isinstance(found, tuple(kinds.values())):
        raise ModelError(f"{file}:{member} gives {type(found).__name__}, not an amle.Model or an amle.Study.")
    return found
