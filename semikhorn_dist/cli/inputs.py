"""The arguments and flags that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

import typer

from semikhorn_dist.io.options import ClusterOptions, CodeOptions, JobOptions, SourceOptions, flag_of

if TYPE_CHECKING:
    from semikhorn_dist.io.inputs import Inputs

__all__ = [
    "AddColumns",
    "ClusterOptions",
    "CodeOptions",
    "DataArgument",
    "FloorPlan",
    "FloorPlanExtent",
    "JobOptions",
    "MarkUnfamiliar",
    "SourceOptions",
    "Token",
    "load_inputs",
    "with_options",
]

DataArgument = Annotated[
    str,
    typer.Argument(help="A Zarr dataset, a NumPy, MATLAB, HDF5 or TFRecord file, a DeepMIMO folder, a table or a log."),
]

MarkUnfamiliar = Annotated[
    bool, typer.Option("--mark-unfamiliar", help="Add a last column: 1 for a sample that the fit cannot vouch for.")
]

AddColumns = Annotated[str | None, typer.Option(help="Append these columns, of z,floor,time,device.")]

FloorPlan = Annotated[
    str | None,
    typer.Option(
        help="A site file or a picture, to draw under the maps. A site file's walls also keep the positions of a run "
        "or an update on free ground. {floor} is a floor's name."
    ),
]

FloorPlanExtent = Annotated[str | None, typer.Option(help="Where the picture's edges are: left,right,bottom,top.")]

Token = Annotated[str | None, typer.Option(envvar="SEMIKHORN_TOKEN", help="The secret that every request must bear.")]

_PANELS = {
    SourceOptions: "Reading the data",
    JobOptions: "Anchors and settings",
    ClusterOptions: "Cluster and faults",
    CodeOptions: "A run with parts of your own",
}


def with_options(command: Callable[..., None]) -> Callable[..., None]:
    """Decorate a command so that each parameter that is a dataclass of options becomes one flag for each field."""
    parameters = inspect.signature(command, eval_str=True).parameters.values()
    groups = {p.name: p.annotation for p in parameters if p.annotation in _PANELS}

    @functools.wraps(command)
    def wrapper(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        command(**values)

    flat = [p.replace(kind=p.KEYWORD_ONLY) for p in parameters if p.name not in groups]
    flat += [_flag(field, _PANELS[group]) for group in groups.values() for field in dataclasses.fields(group)]
    vars(wrapper)["__signature__"] = inspect.Signature(flat)
    wrapper.__annotations__ = {p.name: p.annotation for p in flat}
    return wrapper


def load_inputs(data: str | Path, source: SourceOptions, job: JobOptions) -> "Inputs":
    """Read the data, the tables and the config file."""
    from semikhorn_dist.io.inputs import read_inputs

    return read_inputs(data, source, job)


def _flag(field: dataclasses.Field, panel: str) -> inspect.Parameter:
    kind, text, *other_names = get_args(field.type)
    option = typer.Option(flag_of(field.name), *other_names, help=text, show_default=False, rich_help_panel=panel)
    return inspect.Parameter(
        field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=Annotated[kind, option]
    )
