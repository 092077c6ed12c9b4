"""Finding the model that a command names."""

import codecs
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
    """`name` is a built-in, FILE.py or FILE.py:MEMBER. `wanted` has the usual members, in order of preference."""
    file, _, member = name.rpartition(":")  # the last colon, since a Windows path has one too
    if file.lower().endswith(".py"):
        return _from_file(file, member, wanted)
    if name.lower().endswith(".py"):
        return _from_file(name, "", wanted)
    if name not in amle.models.MODULES:
        raise ModelError(f"{name!r} is neither a built-in model nor a .py file. {suggest(name, amle.models.MODULES)}")
    return getattr(amle.models.load(name), wanted[0])()


def _from_file(file: str, member: str, wanted: tuple[str, str]) -> Any:
    path = Path(file).expanduser()
    if not path.is_file():
        raise ModelError(f"There is no model file {file}. Check the path.")
    try:
        with redirect_stdout(sys.stderr):  # the file's own prints must not spoil the results
            namespace = vars(_execute(path))
            return _member(namespace, member or _default_member(namespace, wanted, file), file)
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        if isinstance(error, AmleError) and not lines:
            raise
        line = lines[-1] if lines else getattr(error, "lineno", None)  # a SyntaxError has its own
        place = f"{file}, line {line}" if line else file
        raise ModelError(f"{place}: {_cause(error)}") from error


def _cause(error: BaseException) -> str:
    if isinstance(error, AmleError):
        return str(error)
    if "truth value" in str(error):  # CasADi raises a plain Exception for this, so only its words tell
        return "Python's `if`, `max` and `min` cannot take a symbol. Use amle.where, fmax and fmin."
    return f"{type(error).__name__}: {error}"


def _execute(path: Path) -> ModuleType:
    import cloudpickle

    module = ModuleType(MODULE)
    module.__file__ = str(path)
    sys.modules[MODULE] = module
    cloudpickle.register_pickle_by_value(module)  # workers cannot import it
    sys.path.append(str(path.resolve().parent))
    source = path.read_bytes()
    is_utf16 = source.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as PowerShell writes
    exec(compile(source.decode("utf-16") if is_utf16 else source, str(path), "exec"), vars(module))
    return module


def _default_member(namespace: dict[str, Any], wanted: tuple[str, str], file: str) -> str:
    """For each kind in turn: the member of the usual name, or else the only one of that kind."""
    kinds = {"model": amle.Model, "study": amle.Study}
    for usual in wanted:
        if isinstance(namespace.get(usual), kinds[usual]) or callable(namespace.get(usual)):
            return usual
        by_identity = {id(value): name for name, value in namespace.items() if isinstance(value, kinds[usual])}
        names = list(by_identity.values())  # one for each object, however many it goes by
        if len(names) > 1:
            raise ModelError(f"{file} holds several: {', '.join(names)}. Name one, as in {file}:NAME.")
        if names:
            return names[0]
    raise ModelError(f"{file} has no amle.Model, and no function model(). Name yours, as in {file}:NAME.")


def _member(namespace: dict[str, Any], member: str, file: str) -> Any:
    if member not in namespace:
        public = [name for name in namespace if not name.startswith("_")]
        raise ModelError(f"{file} has no {member!r}. {suggest(member, public)}")
    found = namespace[member]() if callable(namespace[member]) else namespace[member]
    if not isinstance(found, amle.Model | amle.Study):
        raise ModelError(f"{file}:{member} gives {type(found).__name__}, not an amle.Model or an amle.Study.")
    return found
