"""The code of a part, as text that can travel to a node and be kept with a run."""

import inspect
import sys
import sysconfig
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import Any, Self

from semikhorn_dist.digests import digest, files_of, imported_files
from semikhorn_dist.errors import InputError, PartError
from semikhorn_dist.parts.faults import described, faults_of
from semikhorn_dist.parts.fingerprint import definition_of, fingerprint_of, fingerprint_of_object
from semikhorn_dist.parts.loading import import_from_text, module_name
from semikhorn_dist.recipes import BUILT_IN, PartKind

_ARGUMENTS: dict[PartKind, tuple[str, ...]] = {
    "features": ("links",),
    "distance": ("rows", "columns"),
    "codec": (),
    "fuse": ("local", "row_snr", "column_snr"),
    "embed": ("chart",),
    "method": ("stations", "survey"),
}
ANY_PARAMETER = "**"
"""The key that marks, among a part's parameters, that it takes ``**kwargs``."""


@dataclass(frozen=True)
class Code:
    kind: PartKind
    name: str
    """A built-in's name, FILE.py:NAME or package.module:NAME."""
    fingerprint: str = ""
    """A digest of the source on which its results depend."""
    module: str = ""
    """The name of the part's module. Empty for an object that cannot be imported."""
    files: dict[str, str] = field(default_factory=dict, repr=False)
    """The text of the user's files, by their paths from ``folder``. Empty for an installed module."""
    folder: str = ""
    places: bool = False
    """Whether the part has a ``place`` function for new samples."""
    parameters: dict[str, Any] = field(default_factory=dict)
    """The defaults of the part's parameters by name, as far as JSON can hold them."""
    required: tuple[str, ...] = ()
    """The parameters without a default."""
    is_trusted: bool = True
    """False for code that came out of a run's folder, which is only data until the user says otherwise."""
    given: Any = field(default=None, repr=False, compare=False)
    """The object itself, if the library was given that."""

    @property
    def is_built_in(self) -> bool:
        return self.name in BUILT_IN[self.kind]

    @property
    def attribute(self) -> str:
        return self.name.rpartition(":")[2]

    @property
    def title(self) -> str:
        """The phrase that names the part at the start of a message."""
        return f"The {self.kind} part {self.name}"

    @classmethod
    def read(cls, kind: PartKind, part: str | Callable[..., Any] | Self) -> Self:
        """Take a snapshot of a named part, or of an object. This imports it, to learn its parameters."""
        if isinstance(part, cls):
            return part
        if not isinstance(part, str):
            return cls._of_object(kind, part)._inspected()
        if part in BUILT_IN[kind]:
            return cls(kind, part, part)._inspected()
        place = part.rpartition(":")[0]
        if not place.endswith(".py"):
            return cls._of_module(kind, part, place)._inspected()
        if not (path := Path(place).absolute()).is_file():
            raise InputError(f"The {kind} part is {part}, but there is no file {path}.")
        return cls._of_files(kind, part, path.parent, [path.name])._inspected()

    def load(self) -> Any:
        """Return the part's function or class, importing it if necessary."""
        if self.given is not None:
            return self.given
        if self.is_built_in:
            return getattr(import_module(str(BUILT_IN[self.kind][self.name])), self.name)
        self.check_trusted()
        with faults_of(f"{self.title} cannot be imported"):
            module = (
                import_from_text(self.files, self.folder, self.module) if self.files else import_module(self.module)
            )
        if not hasattr(module, self.attribute):
            names = [
                name for name, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__
            ]
            raise PartError(f"{self.title} does not exist. Its file defines {', '.join(names) or 'no function'}.")
        return getattr(module, self.attribute)

    def check_trusted(self) -> None:
        if self.given is None and not self.is_built_in and not (self.is_trusted and self.module):
            trust = ", or give --trust-code to run the copy in the run's folder" if self.module else ""
            raise InputError(
                f"The run rests on the {self.kind} part {self.name}, and opening a run never imports code by itself. "
                f"Name that code again with --{self.kind}{trust}. SemiKhorn.load takes the same as keywords."
            )

    def to_json(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("given", "is_trusted")}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return cls(**stored | {"required": tuple(stored["required"]), "is_trusted": False, "given": None})

    @classmethod
    def _of_files(cls, kind: PartKind, name: str, root: Path, entry: list[str]) -> Self:
        """Snapshot a part from files. ``entry`` lists those that importing its module runs, with its own last."""
        with faults_of(f"The {kind} part {name} cannot be read"):
            files = imported_files(root, entry, lambda top: not top.startswith(("semikhorn_dist", "semikhorn_actors")))
        fingerprint = fingerprint_of(files, entry[-1], name.rpartition(":")[2])
        return cls(kind, name, fingerprint, module_name(entry[-1]), files, str(root))

    @classmethod
    def _of_module(cls, kind: PartKind, name: str, module: str) -> Self:
        """Snapshot a part by module.

        A user's own module is copied like a file; an installed one must be on all nodes.
        """
        roots = (Path(entry).absolute() for entry in (*sys.path, "") if not _is_installed(Path(entry)))
        for root in roots if not module.startswith("semikhorn_") else ():
            if (entry := files_of(root, module)) and module_name(entry[-1]) == module:
                return cls._of_files(kind, name, root, entry)
        code = cls(kind, name, module=module)
        return replace(code, fingerprint=digest(name, fingerprint_of_object(code.load())))

    @classmethod
    def _of_object(cls, kind: PartKind, part: Any) -> Self:
        name = name_of(part)
        module, _, attribute = name.partition(":")
        # To import a script again would run it again.
        home = None if module == "__main__" else sys.modules.get(module)
        if getattr(home, attribute, None) is part and (file := getattr(home, "__file__", None)):
            root = Path(file).absolute().parents[module.count(".") + (Path(file).stem == "__init__")]
            if (entry := files_of(root, module)) and not _is_installed(root):
                return replace(cls._of_files(kind, name, root, entry), given=part)
        return cls(kind, name, fingerprint_of_object(part), given=part)

    def _inspected(self) -> Self:
        part, arguments = self.load(), _ARGUMENTS[self.kind]
        if self.kind == "codec" and not (hasattr(part, "encode") and hasattr(part, "decode")):
            raise PartError(f"{self.title} must be a class with encode(array) and decode(data).")
        if self.kind != "codec" and not callable(part):
            raise PartError(f"{self.title} is {described(part)}, but must be a function or a class.")
        # A class is given its parameters when it is made, and its arguments when it is called.
        keywords = keywords_of(part, 0 if inspect.isclass(part) else len(arguments))
        if keywords is None:
            raise PartError(f"{self.title} must take the arguments ({', '.join(arguments)}), before any of its own.")
        defaults = {name: v if isinstance(v, bool | int | float | str) else None for name, v in keywords.items()}
        required = tuple(name for name, default in keywords.items() if default is inspect.Parameter.empty)
        return replace(self, places=hasattr(part, "place"), parameters=defaults, required=required)


def name_of(part: Any) -> str:
    """The name under which an object stands in a run's settings."""
    if isinstance(part, Code):
        return part.name
    named = definition_of(part)
    return f"{getattr(named, '__module__', None) or 'builtins'}:{getattr(named, '__qualname__', 'part')}"


def keywords_of(function: Any, arguments: int) -> dict[str, Any] | None:
    """Return the defaults of the parameters after the first ``arguments``, or None if the function takes fewer."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return {}
    try:
        bound = signature.bind_partial(*range(arguments)).arguments
    except TypeError:
        return None
    further = [each for each in signature.parameters.values() if each.name not in bound]
    named = [each for each in further if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    takes_any = any(each.kind == each.VAR_KEYWORD for each in further)
    return {each.name: each.default for each in named} | ({ANY_PARAMETER: None} if takes_any else {})


def _is_installed(folder: Path) -> bool:
    folder = folder.absolute()
    is_standard = folder.is_relative_to(sysconfig.get_path("stdlib"))
    return is_standard or folder.name in ("site-packages", "dist-packages")
