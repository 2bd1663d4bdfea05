"""What an audit reports."""

from typing import Literal

from msgspec import Struct

Kind = Literal[
    "lost",
    "duplicate",
    "unexpected",
    "seq_gap",
    "seq_repeat",
    "over_capacity",
    "leaked_seat",
    "wrong_action",
    "differs",
    "unreadable",
    "stalled",
    "trimmed",
]
_SHOWN_OF_A_KIND = 20


class Finding(Struct, frozen=True):
    kind: Kind
    detail: str


class DeskTotals(Struct):
    transactions: int = 0
    duplicates: int = 0
    decisions: int = 0
    waiting: int = 0
    opened: int = 0
    completed: int = 0
    expired: int = 0
    open: int = 0
    approved: int = 0
    declined: int = 0


class Audit(Struct):
    ok: bool = True
    events: int = 0
    forwarded: int = 0
    dead_letters: int = 0
    desks: dict[str, DeskTotals] = {}
    #: How many there are of each kind. Only the first few of each are listed.
    counts: dict[Kind, int] = {}
    findings: list[Finding] = []

    def find(self, kind: Kind, detail: str) -> None:
        self.ok = False
        self.counts[kind] = self.counts.get(kind, 0) + 1
        if self.counts[kind] <= _SHOWN_OF_A_KIND:
            self.findings.append(Finding(kind, detail))
