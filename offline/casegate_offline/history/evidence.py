"""What labels say of fraud, where some frauds are not reported yet and some are only assumed.

A row with probability `p` is *labelled* fraud with probability `p F`, where `F` is its
completeness. Every fit maximises that likelihood, so it learns `p` and not `p F`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit

from casegate_engine.values.arrays import Flags, Floats, Integers


@dataclass(frozen=True)
class Evidence:
    #: 1 for fraud, 0 for good, a probability where it is assumed, and NaN where nothing is known.
    targets: Floats
    #: The chance that the row would be labelled fraud by now, if it were fraud.
    completeness: Floats
    #: How many rows each stands for, where they are a sample.
    weights: Floats

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, rows: Flags | Integers | slice) -> Self:
        return type(self)(self.targets[rows], self.completeness[rows], self.weights[rows])

    @property
    def known(self) -> Flags:
        return ~np.isnan(self.targets)

    @property
    def is_plain(self) -> bool:
        """Whether every label is final, and either 0 or 1."""
        return bool((self.completeness == 1).all() and not (self.targets % 1 > 0).any())

    @property
    def rate(self) -> float:
        """The share of fraud among the known rows, with what is still to be reported."""
        seen = (self.completeness * self.weights)[self.known].sum()
        return min(1.0, float(np.nansum(self.targets * self.weights) / seen))

    def frauds(self, probabilities: Floats) -> Floats:
        """Each row's chance of being fraud, given both its probability and its label."""
        unreported = probabilities * (1 - self.completeness)
        hidden = unreported / np.maximum(1 - probabilities + unreported, 1e-12)
        return np.asarray(self.targets + (1 - self.targets) * hidden)

    def log_losses(self, margins: Floats) -> Floats:
        """`margins` are the log-odds of fraud."""
        with np.errstate(divide="ignore"):
            if_fraud = margins + np.log(self.completeness)
            if_good = np.logaddexp(0, margins + np.log1p(-self.completeness))
        fitted = self.targets * if_fraud + (1 - self.targets) * if_good
        return np.asarray(np.logaddexp(0, margins) - fitted)

    def gradients(self, margins: Floats) -> Floats:
        """Of `log_losses`, by the margins."""
        probabilities = expit(margins)
        return np.asarray(probabilities - self.frauds(probabilities))
