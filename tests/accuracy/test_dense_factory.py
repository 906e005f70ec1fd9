"""Positioning on 3GPP's channels, in the example's hall with half its stations."""

from pathlib import Path

from semikhorn_dist.experiments.reading import read_experiment

EXPERIMENT = Path(__file__).parents[2] / "experiments/dense_factory.toml"


def test_without_a_line_of_sight_the_chart_beats_fingerprints_and_those_beat_multilateration():
    rows = [row for row in read_experiment(EXPERIMENT).rows() if row.seed == 1 and row.condition == (200, 0, 0, 9)]
    errors = {row.method: row.cell.carry_out().figures["p90_error"] for row in rows if row.method != "mlp"}
    assert 1.5 * errors["auto"] < errors["nearest"] < errors["multilateration"], errors
    # The excess delay has a median of 9.5 m, so a multilateration that did better would show that it is missing.
    assert errors["multilateration"] > 9.5, errors
