"""Short hashes of values and of source code, which serve as the keys of cached work."""

import ast
import hashlib
import json
import tokenize
from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any


def digest(*values: Any) -> str:
    """Return a short, stable hash of JSON-serialisable values."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:10]


@cache
def source_digest(*modules: str, without: tuple[str, ...] = ()) -> str:
    """Return a hash of the source of these Semikhorn modules, and of all that they import from Semikhorn.

    Files whose paths start with a prefix in ``without`` are left out.
    """
    root = Path(__file__).parents[1]
    files = [file for module in modules for file in files_of(root, module)]
    texts = imported_files(root, files, lambda name: name == __package__)
    return digest({file: text for file, text in texts.items() if not file.startswith(without)})


def imported_files(root: Path, files: list[str], follows: Callable[[str], bool]) -> dict[str, str]:
    """Return the text, by path, of these files and of all files under ``root`` that they import, directly or not.

    Nothing is run. ``follows`` is given an import's top-level name, and says whether to follow that import.
    """
    found, waiting = dict[str, str](), list(files)
    while waiting:
        if (file := waiting.pop()) not in found:
            with tokenize.open(root / file) as source:
                found[file] = source.read()
            for module in _imports(found[file], file):
                waiting += files_of(root, module) if follows(module.partition(".")[0]) else []
    return dict(sorted(found.items()))


def files_of(root: Path, module: str) -> list[str]:
    """The files under ``root`` that an import of this module runs: those of its packages, and then its own."""
    names = module.split(".")
    stems = ["/".join(names[: depth + 1]) for depth in range(len(names))]
    candidates = [*(f"{stem}/__init__.py" for stem in stems), f"{stems[-1]}.py"]
    return [file for file in candidates if (root / file).is_file()]


@lru_cache(1024)
def _imports(source: str, file: str) -> tuple[str, ...]:
    """Return the imported names that may be modules, including those imported inside functions."""
    return tuple(name for node in _statements(ast.parse(source, file)) for name in _named(node, file))


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """Yield all nested statements. Expressions are skipped: they hold no imports, and are most of a tree."""
    for field in ("body", "orelse", "finalbody", "handlers", "cases"):
        for child in getattr(node, field, ()):
            yield child
            yield from _statements(child)


def _named(node: ast.AST, file: str) -> list[str]:
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if not isinstance(node, ast.ImportFrom) or node.level > file.count("/") + 1:
        return []
    # A stand-in package for the root lets the files directly under it use relative imports.
    package = ".".join(["root", *file.split("/")[:-1]])
    base = resolve_name("." * node.level + (node.module or ""), package) if node.level else f"root.{node.module}"
    return [name[5:] for name in (base, *(f"{base}.{alias.name}" for alias in node.names)) if name != "root"]
