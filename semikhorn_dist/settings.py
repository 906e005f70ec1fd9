"""Every setting that can change the positions."""

from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError, ValidationInfo, field_validator
from pydantic_core import PydanticCustomError

from semikhorn_dist.errors import InputError
from semikhorn_dist.recipes import KINDS, built_in_names


class Checked(BaseModel):
    """Frozen options with limits."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def checked(cls, **values: Any) -> Self:
        """Build the options, or raise an :class:`InputError` that names each bad value and its limit."""
        try:
            return cls(**values)
        except ValidationError as error:
            faults = (f"{fault['loc'][0]} = {fault['input']!r}: {fault['msg']}" for fault in error.errors())
            raise InputError("Bad setting " + "; ".join(faults) + ".") from None


class Settings(Checked):
    """How to chart. A setting left at ``None`` is derived from the data."""

    method: str = "auto"
    """A built-in method, or a user's whole method."""
    features: str | None = None
    distance: str | None = None
    codec: str | None = None
    fuse: str | None = None
    embed: str | None = None
    """Each of these five replaces one step of the method: a built-in's name, FILE.py:NAME or package.module:NAME."""
    params: dict[str, JsonValue] | None = None
    """Each goes to every part that takes a keyword of its name."""
    perplexity: float | None = Field(default=None, gt=1)
    """The effective number of neighbours of a sample."""
    latent_scale: float | None = Field(default=None, gt=0)
    """The width of the Student kernel, in the unit of the anchors."""
    max_iterations: int = Field(default=1000, ge=1)
    """The most L-BFGS steps of one embedding."""
    path: Literal["auto", "dense", "sparse"] = "auto"
    """Whether stations score all pairs or only proposed neighbours. ``auto`` goes by size."""
    bits: Literal[2, 4, 8, 16, 32] | None = None
    """At most, in which a station sends each local dissimilarity."""
    bytes_per_link: float | None = Field(default=None, gt=0)
    """The most that a station may send for each sample that it heard, on average."""
    seed: int = Field(default=0, ge=0, lt=2**32)

    # Only for the method "paper".
    norm: Literal["l1", "l2"] = "l1"
    path_loss_exponent: float = Field(default=1.0, ge=0.25)
    """The exponent with which the amplitude falls with range: 1 in free space."""
    snr_exponent: float = Field(default=2.0, ge=0, le=8)
    """A station's weight for a pair is the lower of the two SNRs to this power."""
    restarts: int = Field(default=3, ge=1)

    # Only for the method "auto".
    embedding: bool = True
    """Whether to try the t-SNEkhorn stage."""
    prior_weight: float | None = Field(default=None, ge=0)
    """How firmly the regression holds a sample during the t-SNEkhorn stage."""
    key_samples: int | None = Field(default=None, ge=100)
    """About how many samples are charted beside the anchors. The others are placed on their map."""
    walk_perplexity: float = Field(default=10.0, gt=1, le=30)
    """The neighbours among which a random walk steps: few, so that it keeps to the site."""
    walk_restart: float = Field(default=0.03, gt=0, lt=1)
    """The chance that a walk jumps to the sample's own nearest anchors, at each step."""
    anchor_width: float = Field(default=0.6, gt=0, le=10)
    """How widely a sample may lie around an anchor that it resembles, in distances from that to its neighbours."""
    independent_stations: float = Field(default=7.0, gt=0)
    """How many a sample's powers are worth at most, since walls and bodies shade many stations alike."""

    @property
    def given_params(self) -> dict[str, Any]:
        return self.params or {}

    def plain(self) -> dict[str, Any]:
        """The settings that differ from their defaults, but for the parts and their parameters."""
        return self.model_dump(exclude_defaults=True, exclude={*KINDS, "params"})

    @field_validator("params")
    @classmethod
    def _none_if_empty(cls, params: dict[str, JsonValue] | None) -> dict[str, JsonValue] | None:
        return params or None

    @field_validator(*KINDS)
    @classmethod
    def _names_a_part(cls, name: str | None, field: ValidationInfo) -> str | None:
        known = next(built_in_names(kind) for kind in KINDS if kind == field.field_name)
        if name is None or all(name.rpartition(":")):
            return name
        if name.strip().lower() not in known:
            hint = f"Input should be {', '.join(map(repr, known))}, FILE.py:NAME or package.module:NAME"
            raise PydanticCustomError("part", hint)
        return name.strip().lower()
