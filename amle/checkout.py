"""`amle.models` and `amle.solvers` in a checkout, where their folders stand beside `amle` instead of inside it."""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

OUTER_PACKAGES = ("models", "solvers")
PACKAGE = Path(__file__).parent


class _OuterFinder:
    """Finds those two folders and nothing else, so that `tests` does not become `amle.tests`."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        parent, _, child = name.partition(".")
        if parent == "amle" and child in OUTER_PACKAGES:
            return PathFinder.find_spec(name, [str(PACKAGE.parent)])
        return None


def find_outer_packages() -> None:
    """Make them importable, unless an installation has already put them inside the package."""
    if not (PACKAGE / "models" / "__init__.py").is_file():
        # It goes first, or an editable install of another checkout would answer with its own folders.
        sys.meta_path.insert(0, _OuterFinder())
