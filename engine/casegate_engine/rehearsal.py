"""Runs a made-up transaction through a bundle, so that its kernels are compiled before use."""

import msgspec
import numpy as np

from casegate_engine.assessment import assess
from casegate_engine.bundle.format import Bundle
from casegate_engine.decoding.fields import Fields
from casegate_engine.desk.desk import Desk
from casegate_engine.desk.state import CompletionRule, DeskState
from casegate_engine.journal.format import STATE_FORMAT, Head
from casegate_engine.journal.reader import rebuild
from casegate_engine.journal.writer import Journal


def rehearse(bundle: Bundle) -> None:
    config = bundle.config
    names = [
        *config.columns.roles.values(),
        *config.columns.times,
        *(n for each in config.profiles for n in each.identity),
    ]
    fields = Fields([msgspec.json.encode(dict.fromkeys(names, 1))] * 2)
    desk = Desk(DeskState("rehearsal", bundle.id, bundle.id), bundle, CompletionRule())
    desk.keep_profiles()
    scores = assess(desk, fields, np.arange(2), {}, np.ones(2)).scores
    if scores:
        scores.explain([0, 1])
    desks: dict[str, Desk] = {}
    journal = Journal(Head(STATE_FORMAT, "", 1, CompletionRule(), 0, 0), desks)
    desks[desk.state.name] = desk
    rebuild(journal.entry(desks, 0), "the rehearsal")
