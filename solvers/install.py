"""Build cyipopt against the IPOPT inside CasADi's wheel: `python -m amle.solvers.install`."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from importlib import invalidate_caches
from importlib.util import find_spec
from pathlib import Path

from amle.errors import AmleError

REQUIREMENT = "cyipopt>=1.5"
BY_CONDA = "Use 'conda install -c conda-forge cyipopt' instead."
LAST_LINES = 15  # of a failed build: enough to hold the compiler's complaint

# cyipopt's build asks pkg-config where IPOPT is, and splits the answer at spaces. This stand-in spares users
# that program, and leaves the folders to the compiler's flags, where they can be quoted.
PKG_CONFIG = "#!/bin/sh\necho -I. -lipopt\n"


def install_cyipopt() -> str:
    """Install into this interpreter, unless a cyipopt that loads is there. Returns what was done."""
    if _loads():
        return "cyipopt is already installed."
    library = _casadi_folder()
    _check_tools(library)
    print("Building cyipopt, which takes about a minute.", file=sys.stderr)
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "pkg-config")
        script.write_text(PKG_CONFIG)
        script.chmod(0o700)
        # A cached wheel may be linked to the IPOPT of another environment.
        options = ["--no-cache-dir", "--no-deps", "--force-reinstall", "--no-binary", "cyipopt"]
        built = _python("-m", "pip", "install", *options, REQUIREMENT, env=_environment(folder, library))
    if built.returncode:
        raise _not_built(built.stdout)
    if not _loads():
        raise _not_built(_python("-c", "import cyipopt").stdout)
    invalidate_caches()
    return "cyipopt is installed."


def _not_built(log: str) -> AmleError:
    return AmleError("\n".join([f"cyipopt could not be built. {BY_CONDA}", *log.splitlines()[-LAST_LINES:]]))


def _python(*arguments: str, env: dict[str, str] | None = None) -> "subprocess.CompletedProcess[str]":
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
    )


def _loads() -> bool:
    return _python("-c", "from cyipopt import Problem").returncode == 0


def _casadi_folder() -> Path:
    import casadi

    return Path(casadi.__file__).parent


def _check_tools(library: Path) -> None:
    if sys.platform == "win32" or not (library / "include" / "coin-or" / "IpStdCInterface.h").is_file():
        raise AmleError(f"cyipopt cannot be built against this installation of CasADi. {BY_CONDA}")
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if not shutil.which(compiler) or not Path(sysconfig.get_path("include"), "Python.h").is_file():
        raise AmleError(
            f"Building cyipopt needs a C compiler ({compiler}) and Python's headers. On Debian or Ubuntu, "
            "run 'apt-get install gcc libc6-dev python3-dev' and try again."
        )
    if find_spec("pip") is None:
        raise AmleError("Building cyipopt needs pip. Run 'python -m ensurepip' and try again.")


def _environment(tools: str, library: Path) -> dict[str, str]:
    """The build's environment. CasADi is sought beside cyipopt first, so that both may be moved together."""
    beside = "@loader_path" if sys.platform == "darwin" else "$ORIGIN"
    flags = {
        "CPPFLAGS": [f"-I{library / 'include' / 'coin-or'}"],
        "LDFLAGS": [f"-L{library}", f"-Wl,-rpath,{beside}/../casadi", f"-Wl,-rpath,{library}"],
    }
    added = {name: f"{shlex.join(own)} {os.environ.get(name, '')}" for name, own in flags.items()}
    return {**os.environ, **added, "PATH": os.pathsep.join([tools, os.environ.get("PATH", os.defpath)])}


if __name__ == "__main__":
    try:
        print(install_cyipopt())
    except AmleError as error:
        sys.exit(str(error))
