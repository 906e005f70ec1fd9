"""The method of a job: a recipe, with the user's parts in place of some of its steps."""

import difflib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from importlib.util import find_spec
from typing import Any

from semikhorn_dist import constants
from semikhorn_dist.errors import Inapplicable, InputError
from semikhorn_dist.parts.code import ANY_PARAMETER, Code
from semikhorn_dist.parts.part import Part, like
from semikhorn_dist.recipes import BUILT_IN, KINDS, OWN_TRAITS, RECIPES, STEPS, TRAITS, WHOLE, PartKind
from semikhorn_dist.settings import Settings

Codes = dict[PartKind, Code]
Objects = Mapping[PartKind, Callable[..., Any]]


class Method:
    """A recipe and its parts. ``code`` holds a snapshot of each named part that is not compiled into its step."""

    def __init__(self, settings: Settings, code: Codes | None = None) -> None:
        self.settings, self.recipe = settings, RECIPES.get(settings.method, WHOLE)
        self.is_whole = self.recipe is WHOLE
        """Whether one part takes the place of all steps."""
        self.names: dict[PartKind, str] = {kind: self._named(kind) for kind in KINDS}
        self.traits = TRAITS.get(self.names[self._last], OWN_TRAITS)
        self._known = code or {}

    @classmethod
    def of(cls, settings: Settings, objects: Objects | None = None) -> "Method":
        """Read the parts that the settings name, or take these ``objects`` for them, and check that they fit."""
        method = cls(settings, {kind: Code.read(kind, part) for kind, part in (objects or {}).items()})
        method.check()
        return method

    @cached_property
    def code(self) -> Codes:
        found = {}
        for kind, name in self.names.items():
            if (known := self._known.get(kind)) and known.name == name:
                found[kind] = known
            elif kind == self._last and self.traits.maps:
                # These take the settings and no parameters, and their import takes seconds.
                found[kind] = Code(kind, name, name)
            elif name and BUILT_IN[kind].get(name, name):
                found[kind] = Code.read(kind, name)
        return found

    @cached_property
    def parts(self) -> dict[PartKind, Part]:
        """The parts by kind, each with the parameters, the seed and the changed settings that its signature names."""
        changed, params = self.settings.plain() | {"seed": self.settings.seed}, self.settings.given_params
        parts = {}
        for kind, code in self.code.items():
            values = {name: value for name, value in changed.items() if name in code.parameters}
            values |= {name: value for name, value in params.items() if {name, ANY_PARAMETER} & code.parameters.keys()}
            parts[kind] = Part(code, {name: like(code.parameters.get(name), value) for name, value in values.items()})
        return parts

    @property
    def last(self) -> Part:
        """The part that gives the positions."""
        return self.parts[self._last]

    @property
    def identity(self) -> dict[str, Any]:
        """The non-default settings and constants, which go into the solver's key. :meth:`keys` covers the parts.

        A newly added setting, at its default, changes no key.
        """
        parts = KINDS if self.is_whole else STEPS
        return self.settings.model_dump(exclude_defaults=True, exclude={*parts, "params"}) | self.constants

    @property
    def constants(self) -> dict[str, Any]:
        """The solver's constants that the parameters change from their defaults."""
        given = (name for name in self.settings.given_params if name in self._constants)
        values = {name: constants.checked(name, self.settings.given_params[name]) for name in given}
        return {name: value for name, value in values.items() if value != self._constants[name]}

    @property
    def learns_weights(self) -> bool:
        """Whether fusion learns from the anchors what each station and family is worth."""
        return "learned" in (self.recipe.fuse, self.names["fuse"])

    @property
    def scores_pairs(self) -> bool:
        return not self.is_whole and self.traits.reads_dissimilarity

    @property
    def models_site(self) -> bool:
        return self.traits.models_site and self.recipe.finds_paths

    @property
    def parameters(self) -> dict[str, Any]:
        """The defaults of all parameters that the parts take, and of the solver's constants under ``auto``."""
        return self._constants | {name: value for code in self.code.values() for name, value in code.parameters.items()}

    def takes(self, name: str) -> bool:
        """Whether a value of this name is a parameter of a part, rather than a setting."""
        is_any = ANY_PARAMETER in self.parameters and name not in Settings.model_fields
        return name != "seed" and (name in self.parameters or is_any)

    def but(self, **values: Any) -> "Method":
        """Return a copy with other parameters or settings. Code is not read again; a part may be given as ``Code``."""
        code = {kind: values[kind] for kind in KINDS if isinstance(values.get(kind), Code)}
        names = {kind: code[kind].name if kind in code else values[kind] for kind in KINDS if kind in values}
        method = self._with(names, code)
        plain = {name: value for name, value in values.items() if name not in KINDS}
        params = {name: v for name, v in plain.items() if method.takes(name) or name not in Settings.model_fields}
        others = {name: value for name, value in plain.items() if name not in params}
        return method._with(others | {"params": method.settings.given_params | params})

    def keys(self, *kinds: PartKind) -> list[str]:
        """Return the strings that these steps add to the keys of blocks. Stored runs depend on them."""
        return [
            f"{kind} {self.parts[kind].key if kind in self.parts else self.names[kind]}"
            for kind in kinds
            if self.recipe.names_blocks or self.names[kind] != getattr(self.recipe, kind, "")
        ]

    def asks_for_gpu(self, *kinds: PartKind) -> bool:
        return any(part.asks_for_gpu for kind, part in self.parts.items() if kind in (kinds or KINDS))

    def check(self) -> None:
        """Refuse what would be ignored, or would fail only after the stations have done their work."""
        name = self.settings.method
        if unused := [kind for kind in self._idle_steps if getattr(self.settings, kind)]:
            raise Inapplicable(f"The method {name} has no step {unused[0]!r} to replace. Leave that part out.")
        if self.traits.uses_torch and not find_spec("torch"):
            raise InputError(
                f'{name} needs PyTorch. In the Semikhorn checkout, install it with: pip install ".[torch]"'
            )
        for unknown in (name for name in self.settings.given_params if not self.takes(name)):
            raise InputError(self.unknown(unknown))
        for name in self.settings.given_params.keys() & self._constants.keys():
            constants.checked(name, self.settings.given_params[name])
        for part in self.parts.values():
            part.check()

    def unknown(self, name: str) -> str:
        """The message for a name that is neither a parameter nor a setting."""
        close = difflib.get_close_matches(name, [*self.parameters, *Settings.model_fields], n=1)
        own = [name for name in self.parameters if name not in self._constants]
        own += ["the constants in semikhorn_dist/constants.py"] * bool(self._constants)
        listed = f"They take {', '.join(own)}." if own else "They take none."
        hint = listed if not close else "It is a setting." if close == [name] else f"Did you mean {close[0]!r}?"
        return f"No part of the method {self.settings.method} takes the parameter {name!r}. {hint}"

    def check_trusted(self) -> None:
        """Refuse to place new samples with a stored run's code unless the user has trusted it."""
        for kind, code in self.code.items():
            if kind in ("features", "distance", "fuse") or (kind == self._last and code.places):
                code.check_trusted()

    def trusting(self, is_trusted: bool, named: Mapping[PartKind, Any]) -> "Method":
        """Return a stored run's method with its stored code trusted or not, and the ``named`` parts read anew."""
        code = {kind: replace(each, is_trusted=is_trusted) for kind, each in self.code.items()}
        for kind, part in named.items():
            if kind not in code or code[kind].is_built_in:
                raise InputError(f"The run has no {kind} part of your own. Leave that out.")
            if (again := Code.read(kind, part)).fingerprint != code[kind].fingerprint:
                raise InputError(
                    f"{again.title} is not the code with which the run was made, so new samples would not fit the "
                    "chart. Run again, or give --trust-code to use the copy in the run's folder."
                )
            code[kind] = replace(again, name=code[kind].name, given=again.given)
        return Method(self.settings, code)

    @property
    def _constants(self) -> dict[str, Any]:
        return constants.DEFAULTS if self.traits.models_site else {}

    @property
    def _last(self) -> PartKind:
        return "method" if self.is_whole else "embed"

    @property
    def _idle_steps(self) -> list[PartKind]:
        if self.is_whole:
            return [*STEPS]
        if self.scores_pairs:
            return []
        # Weights are learned on the local dissimilarities of the anchors, whoever embeds. The codec sends features too.
        return ["fuse"] if self.learns_weights else ["distance", "fuse"]

    def _named(self, kind: PartKind) -> str:
        if kind == "method":
            return self.settings.method * self.is_whole
        # A recipe's distance was chosen for its features.
        usual = "" if kind == "distance" and self.settings.features else getattr(self.recipe, kind)
        return getattr(self.settings, kind) or usual

    def _with(self, values: Mapping[Any, Any], code: Codes | None = None) -> "Method":
        given = self.settings.model_dump(exclude_unset=True)
        return Method(Settings.checked(**given | dict(values)), self.code | (code or {}))
