"""A hash of the source on which a part's results depend, so that an edit recomputes what it must and no more."""

import ast
import inspect
from typing import Any

from semikhorn_dist.digests import digest

_REACH_ANY_NAME = {"globals", "locals", "vars", "eval", "exec", "__name__"}


def fingerprint_of(files: dict[str, str], entry: str, attribute: str) -> str:
    """Hash ``attribute`` in the file ``entry``, ignoring comments, layout and that file's unused definitions."""
    others = {file: ast.unparse(ast.parse(text)) for file, text in files.items() if file != entry}
    return digest(attribute, _reached(ast.parse(files[entry]).body, attribute), others)


def fingerprint_of_object(part: Any) -> str:
    """Hash a function or class object by its own source alone."""
    named = definition_of(part)
    try:
        return digest(inspect.getsource(named))
    except (OSError, TypeError):
        return digest(named.__code__.co_code.hex() if hasattr(named, "__code__") else repr(named))


def definition_of(part: Any) -> Any:
    """The function or class behind a part, which may be a partial or an instance."""
    return part if hasattr(part, "__qualname__") else getattr(part, "func", type(part))


def _reached(statements: list[ast.stmt], attribute: str) -> list[str]:
    """Return the statements that can affect the attribute: all except plain definitions of names it never uses."""
    statements = [statement for statement in statements if not _is_inert(statement)]
    wanted, kept = {attribute}, list[ast.stmt]()
    while True:
        reaches_all = bool(wanted & _REACH_ANY_NAME)
        needed = [each for each in statements if reaches_all or not (names := _defined(each)) or names & wanted]
        if len(needed) == len(kept):
            return [ast.unparse(statement) for statement in kept]
        kept = needed
        wanted |= {node.id for statement in kept for node in ast.walk(statement) if isinstance(node, ast.Name)}


def _defined(statement: ast.stmt) -> set[str]:
    """Return the names that a statement defines, or none if it may have side effects, as a decorator or a call may."""
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return set() if statement.decorator_list else {statement.name}
    if isinstance(statement, ast.Assign) and not any(isinstance(node, ast.Call) for node in ast.walk(statement)):
        # An assignment to ``part.place`` counts as part of the definition of ``part``.
        targets = [ast.unparse(target).removesuffix(".place") for target in statement.targets]
        return set(targets) if all(map(str.isidentifier, targets)) else set()
    if isinstance(statement, ast.Import | ast.ImportFrom):
        names = {(alias.asname or alias.name).partition(".")[0] for alias in statement.names}
        return set() if "*" in names else names
    return set()


def _is_inert(statement: ast.stmt) -> bool:
    """Whether a statement has no effect on import: a docstring, or an ``if __name__ == "__main__"`` block."""
    if isinstance(statement, ast.If):
        return ast.unparse(statement.test) == "__name__ == '__main__'" and not statement.orelse
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)
