"""Short names for values and for source code, under which finished work is kept."""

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
    """A short, stable name for values that JSON can hold."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:10]


@cache
def source_digest(*modules: str, without: tuple[str, ...] = ()) -> str:
    """A name for the source of these modules of Semikhorn, and of all that they import from it.

    Files whose paths start as in ``without`` do not count.
    """
    root = Path(__file__).parents[1]
    files = [file for module in modules for file in files_of(root, module)]
    texts = imported_files(root, files, lambda name: name == __package__)
    return digest({file: text for file, text in texts.items() if not file.startswith(without)})


def imported_files(root: Path, files: list[str], follows: Callable[[str], bool]) -> dict[str, str]:
    """The text of these files under ``root``, and of those there that they import, directly or not, by their paths.

    Nothing is run. ``follows`` says whether to look into the top-level package or module of a name.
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
    """The names that may be modules which the source imports, inside functions too."""
    return tuple(name for node in _statements(ast.parse(source, file)) for name in _named(node, file))


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """This leaves out expressions, which hold no imports and are most of a tree."""
    for field in ("body", "orelse", "finalbody", "handlers", "cases"):
        for child in getattr(node, field, ()):
            yield child
            yield from _statements(child)


def _named(node: ast.AST, file: str) -> list[str]:
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if not isinstance(node, ast.ImportFrom) or node.level > file.count("/") + 1:
        return []
    # The root stands in as a package, so that a file beside the first can be named by a dot.
    package = ".".join(["root", *file.split("/")[:-1]])
    base = resolve_name("." * node.level + (node.module or ""), package) if node.level else f"root.{node.module}"
    return [name[5:] for name in (base, *(f"{base}.{alias.name}" for alias in node.names)) if name != "root"]
