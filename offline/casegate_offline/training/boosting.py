"""Fits LightGBM, so that the same rows give the same trees on any number of cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import lightgbm
import numpy as np
from scipy.special import expit, logit

from casegate_engine.model.scoring.features import Feature
from casegate_engine.model.scoring.forest import Forest
from casegate_engine.values.arrays import Floats
from casegate_offline.evaluation.scoring import SCORED_AT_ONCE
from casegate_offline.history.evidence import Evidence
from casegate_offline.history.files.pieces import spans
from casegate_offline.progress import log

MAX_TREES = 300
# Growing stops when so many more trees have not lowered the loss on later rows.
_TREES_WITHOUT_GAIN = 15
# Each tree sees half of the features, and in a wide file no more than this.
_FEATURES_A_TREE = 100
_PARAMETERS = {
    "min_data_in_leaf": 30,
    "lambda_l2": 10.0,
    "cat_smooth": 50.0,
    "feature_pre_filter": False,
    "deterministic": True,
    "force_col_wise": True,
    "seed": 0,
    "verbosity": -1,
}

# By default it prints to standard output, which is for results.
lightgbm.register_logger(log, "debug", "debug")

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Size:
    """How large each tree is, and the learning rate that goes with that."""

    leaves: int
    learning_rate: float


@dataclass(frozen=True)
class Fold:
    """Learn from the rows before `start`, and judge on those from there up to `end`."""

    start: int
    end: int


class Examples:
    """Labelled rows in time order, binned once for any number of fits."""

    def __init__(self, features: Sequence[Feature], matrix: Floats, evidence: Evidence) -> None:
        """`matrix` is (features, rows), with NaN for every category that is not kept."""
        self.matrix, self.evidence = matrix, evidence
        # LightGBM's own objective is faster, and starts from the rate of fraud by itself.
        self._is_plain = evidence.is_plain
        self._base = 0.0 if self._is_plain else float(logit(np.clip(evidence.rate, 1e-4, 0.99)))
        categorical = [place for place, each in enumerate(features) if each.categories]
        self._dataset = lightgbm.Dataset(
            matrix.T,
            evidence.targets,
            weight=evidence.weights if (evidence.weights != 1).any() else None,
            categorical_feature=categorical,
            params=_PARAMETERS | {"num_threads": 1},
        ).construct()

    def fit(self, size: Size, trees: int, rows: int) -> lightgbm.Booster:
        """Grow so many trees on the first `rows` rows."""
        return lightgbm.train(self._parameters(size, rows), self._rows(0, rows), trees)

    def fit_until_no_gain(self, size: Size, fold: Fold) -> lightgbm.Booster:
        def log_loss(margins: Floats, _: lightgbm.Dataset) -> tuple[str, float, bool]:
            return "log loss", float(self.losses(margins, fold).mean()), False

        return lightgbm.train(
            self._parameters(size, fold.start),
            self._rows(0, fold.start),
            MAX_TREES,
            valid_sets=[self._rows(fold.start, fold.end)],
            feval=None if self._is_plain else log_loss,
            callbacks=[lightgbm.early_stopping(_TREES_WITHOUT_GAIN, verbose=False)],
        )

    def margins(self, booster: lightgbm.Booster, fold: Fold) -> Floats:
        """The log-odds of the fold's later rows, up to a constant that calibration adds."""
        later = self.matrix[:, fold.start : fold.end]
        return margins_of(booster, lambda span: later[:, span].copy(), later.shape[1])

    def losses(self, margins: Floats, fold: Fold) -> Floats:
        """The weighted log loss of each of the fold's later rows."""
        later = self.evidence[fold.start : fold.end]
        return later.weights * later.log_losses(margins + self._base)

    def _rows(self, start: int, end: int) -> lightgbm.Dataset:
        return self._dataset.subset(list(range(start, end))).construct()

    def _parameters(self, size: Size, rows: int) -> dict[str, Any]:
        features, evidence = len(self.matrix), self.evidence[:rows]

        def objective(margins: Floats, _: lightgbm.Dataset) -> tuple[Floats, Floats]:
            chances = expit(margins + self._base)
            curvature = evidence.completeness * chances * (1 - chances)
            gradients = chances - evidence.frauds(chances)
            return evidence.weights * gradients, evidence.weights * curvature

        return _PARAMETERS | {
            "objective": "binary" if self._is_plain else objective,
            "num_leaves": size.leaves,
            "learning_rate": size.learning_rate,
            # With a handful of features, a tree that sees only half of them sees too little.
            "feature_fraction": min(0.5, _FEATURES_A_TREE / features) if features > 8 else 1.0,
            "num_threads": max(1, (os.cpu_count() or 1) // 4),
        }


def side_by_side(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], report: Callable[[float], None]
) -> list[Outcome]:
    """Run the tasks in parallel. On shared cores, that is much faster than threads in one fit."""
    outcomes: list[Outcome] = []
    report(0.0)
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        for outcome in pool.map(work, tasks):
            outcomes.append(outcome)
            report(len(outcomes) / len(tasks))
    return outcomes


def margins_of(booster: lightgbm.Booster, matrix: Callable[[slice], Floats], rows: int) -> Floats:
    """By the desk's own forest, which is many times faster. `matrix` gives any span's features."""
    forest = Forest(model_text(booster), booster.num_feature())
    return np.concatenate([forest.predict(matrix(span))[0] for span in spans(rows, SCORED_AT_ONCE)])


def model_text(booster: lightgbm.Booster) -> str:
    """The model up to its last tree. The rest depends on the machine, and would change the id."""
    return "".join(booster.model_to_string().partition("end of trees\n")[:2])
