"""`auto` on surveys as people make them, beside nearest neighbours, a supervised neural network and multilateration."""

import warnings
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from sklearn.exceptions import ConvergenceWarning
from sklearn.neighbors import KNeighborsRegressor
from sklearn.neural_network import MLPRegressor

from benchmarks.common import print_header, print_row
from benchmarks.multilateration import multilateration
from semikhorn_dist.data import Anchors, Dataset, StationData
from semikhorn_dist.evaluation.metrics import floor_accuracy
from semikhorn_dist.io.inputs import Inputs, read_inputs
from semikhorn_dist.io.options import JobOptions, SourceOptions
from semikhorn_dist.library.local import chart_locally

_COUNTS = (1, 3, 5, 10, 20)
_TONE_LAGS = 16
_MOST_UPDATES = 1500
COLUMNS = ("`auto`", "Its forecast", "Within `radius90`", "Nearest neighbours", "Neural network", "Multilateration")


def read_case(folder: Path, name: str) -> Inputs:
    """The stations' poses are given only to a case without anchors, and to NAME@poses."""
    name, _, is_posed = name.partition("@")
    anchors, poses = folder / f"{name}.anchors.csv", folder / f"{name}.stations.csv"
    is_surveyed = len(anchors.read_text().splitlines()) > 1 and not is_posed
    tables = JobOptions(anchors=anchors, truth=folder / f"{name}.truth.csv", stations=None if is_surveyed else poses)
    return read_inputs(folder / f"{name}.npz", SourceOptions(), tables)


def fingerprints(dataset: Dataset) -> np.ndarray:
    """Powers, readings, and correlations over antennas and over tones, each kind with the same spread."""
    powers, *others = (np.hstack(kind) for kind in zip(*map(_fingerprint, dataset.stations), strict=True))
    powers = np.log(np.maximum(powers, powers[powers > 0].min()))
    readings = (table for name, table in dataset.tables.items() if name != "rssi_dbm")
    others += [np.where(np.isnan(table), np.nan_to_num(np.fmax.reduce(table)), table) for table in readings]
    return np.hstack([(v - v.mean(axis=0)) / (np.sqrt(v.var(axis=0).sum()) or 1) for v in (powers, *others) if v.size])


def _fingerprint(station: StationData) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    values = np.asarray(station.values[:], np.complex64)
    is_csi = station.kind == "csi"
    products = values @ values.conj().swapaxes(1, 2) if is_csi else values
    power = np.einsum("kaa->k", products).real[:, None]
    scale = np.where(power > 0, power, 1)
    across = (products.real + products.imag).reshape(len(values), -1) / scale
    lags = range(1, min(_TONE_LAGS, values.shape[2]) * is_csi)
    along = [np.abs((values[..., lag:] * values[..., :-lag].conj()).sum(axis=(1, 2))) for lag in lags]
    return power, across[:, : across.shape[1] * (station.antennas > 1)], np.reshape(along, (-1, len(values))).T / scale


def baselines(rows: np.ndarray, anchors: Anchors, free: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """Nearest neighbours get their best count in hindsight."""
    known, centre, spread = rows[anchors.samples], anchors.positions.mean(axis=0), anchors.positions.std()
    counts = (count for count in _COUNTS if count <= len(anchors))
    nearest = [
        KNeighborsRegressor(k, weights="distance").fit(known, anchors.positions).predict(rows[free]) for k in counts
    ]
    epochs = max(10, _MOST_UPDATES // -(-len(anchors) // 200))
    network = MLPRegressor(
        hidden_layer_sizes=(128, 64), max_iter=epochs, tol=1e-5, learning_rate_init=3e-3, random_state=0
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        learned = network.fit(known, (anchors.positions - centre) / spread).predict(rows[free]) * spread + centre
    *by_count, by_network = (np.linalg.norm(found - truth[free], axis=1).mean() for found in [*nearest, learned])
    return min(by_count), by_network


def measure(inputs: Inputs) -> list[float]:
    truth = np.asarray(inputs.truth)
    chart = chart_locally(inputs.dataset, inputs.anchors, inputs.settings, poses=inputs.poses)
    free = np.setdiff1d(np.flatnonzero(np.isfinite(chart.radius90)), inputs.anchors.samples)
    errors = np.linalg.norm(chart.positions - truth, axis=1)[free]
    is_reported = inputs.dataset.tables.keys() - {"rssi_dbm"}
    rivals = (
        baselines(fingerprints(inputs.dataset), inputs.anchors, free, truth) if len(inputs.anchors) else (np.nan,) * 2
    )
    return [
        errors.mean(),
        chart.notes["validation"]["expected_error"],
        (errors <= chart.radius90[free]).mean(),
        *rivals,
        multilateration(inputs.dataset, inputs.poses, inputs.anchors, free, truth)
        if is_reported and inputs.poses
        else np.nan,
        floor_accuracy(chart.floor_names(), inputs.true_floors, chart.is_anchor).get("floor_accuracy", np.nan),
    ]


def main(
    folders: Annotated[list[Path], typer.Argument(help="One a seed, each with NAME.npz, its anchors and its truth.")],
    cases: Annotated[str | None, typer.Option(help="Which of the first folder's cases.")] = None,
) -> None:
    print_header("Case", *COLUMNS, "Right floor", "`auto` by seed")
    for name in cases.split(",") if cases else sorted(path.stem for path in folders[0].glob("*.npz")):
        present = (folder for folder in folders if (folder / f"{name.partition('@')[0]}.npz").exists())
        seeds = np.array([measure(read_case(folder, name)) for folder in present])
        error, forecast, held, *rivals, floors = seeds.mean(axis=0).tolist()
        shown = ["" if np.isnan(value) else value for value in rivals] + [
            "" if np.isnan(floors) else f"{100 * floors:.1f} %"
        ]
        print_row(name, error, forecast, f"{100 * held:.0f} %", *shown, ", ".join(f"{e:.3g}" for e in seeds[:, 0]))


if __name__ == "__main__":
    typer.run(main)
