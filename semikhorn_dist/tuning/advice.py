"""What a finished study advises, as files for programs."""

import math
from pathlib import Path

from semikhorn_dist.io.atomic import write_atomically, write_json
from semikhorn_dist.io.tables.config import format_config
from semikhorn_dist.tuning.confirmation import Confirmation
from semikhorn_dist.tuning.ledger import Trial
from semikhorn_dist.tuning.study import Study


def write_advice(folder: Path, study: Study, best: Trial, confirmation: Confirmation | None) -> None:
    """Write best.toml and summary.json. ``confirmation`` is None if the best trial has the default settings."""
    comment, point = f"Trial {best.number}: {study.objective} {best.error:.4g}", best.point
    if confirmation and not confirmation.is_confirmed:
        comment, point = f"The defaults: trial {best.number} won the search, but was not confirmed.", {}
    write_atomically(folder / "best.toml", format_config(study.settings(point), comment))
    retried = {"winner": confirmation.winner, "defaults": confirmation.defaults} if confirmation else {}
    summary = {"trial": best.number, "error": best.error, "confirmed": bool(confirmation and confirmation.is_confirmed)}
    fresh = {name: error for name, error in retried.items() if math.isfinite(error)}
    write_json(folder / "summary.json", summary | {"fresh_folds": fresh})
