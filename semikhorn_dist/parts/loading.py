"""Import a user's files from their text, on a node that cannot see them.

Each set of files becomes a package with a unique name. So a file cannot clash with another module of the same name, or
with an earlier version of itself.
"""

import builtins
import linecache
import sys
import threading
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from semikhorn_dist.digests import digest

_LOCK = threading.Lock()


def module_name(file: str) -> str:
    """Return the module name of a file, given its path relative to the folder of the user's code."""
    return file.removesuffix(".py").removesuffix("/__init__").replace(".", "_").replace("/", ".")


def import_from_text(files: dict[str, str], folder: str, module: str) -> ModuleType:
    """Import ``module`` from the text of ``files``. Tracebacks and ``__file__`` show them as lying in ``folder``."""
    package = f"_semikhorn_parts_{digest(files, folder)}"
    with _LOCK:
        if not any(isinstance(finder, _Files) and finder.package == package for finder in sys.meta_path):
            sys.meta_path.insert(0, _Files(package, files, folder))
    return import_module(f"{package}.{module}")


class _Files(MetaPathFinder, Loader):
    def __init__(self, package: str, files: dict[str, str], folder: str) -> None:
        self.package = package
        self._modules = {
            f"{package}.{module_name(file)}": (str(Path(folder, file)), text) for file, text in files.items()
        }

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_package = any(name.startswith(f"{fullname}.") for name in self._modules)
        return ModuleSpec(fullname, self, is_package=is_package) if is_package or fullname in self._modules else None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in self._modules:
            path, text = self._modules[module.__name__]
            # An entry without a time is never checked against the disk.
            linecache.cache[path] = len(text), None, text.splitlines(keepends=True), path
            vars(module).update(__file__=path, __builtins__=vars(builtins) | {"__import__": self._import})
            exec(compile(text, path, "exec", dont_inherit=True), vars(module))

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Sequence[str] = (), level: int = 0
    ) -> ModuleType:
        """Replace ``__import__`` within the user's files, so that they find each other before any other module."""
        top = f"{self.package}.{name.partition('.')[0]}"
        if level or not self.find_spec(top):
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{self.package}.{name}", fromlist=fromlist or ["__name__"])
        return module if fromlist else sys.modules[top]
