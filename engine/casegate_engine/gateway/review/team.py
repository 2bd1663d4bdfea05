"""Who is signed on, and who has which case. It has no clock or I/O of its own.

1. An analyst is signed on for as long as their page keeps asking.
2. A case belongs to one analyst at a time. If they sign off, it goes to another.
3. A verdict waits a few seconds, in which it can be undone. Signing off does not undo it.
4. Nothing here is stored. After a restart each page claims the case that it shows, and repeats
   its verdict until the desk has recorded one.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from casegate_engine.schema.records import Verdict
from casegate_engine.schema.settings import MAX_ANALYSTS

SIGN_OFF_SECONDS = 20
UNDO_SECONDS = 5


@dataclass
class Analyst:
    name: str
    heard_at: float
    case: str | None = None


@dataclass
class GivenVerdict:
    verdict: Verdict
    by: str
    #: The column and the value of a card that is to be listed too.
    card: tuple[str, object] | None
    due_at: float
    #: From the moment that sending begins, it cannot be undone.
    is_final: bool = False
    is_sent: bool = False


class Team:
    def __init__(self) -> None:
        self._analysts: dict[str, Analyst] = {}
        #: By the id of a case, until that has ended.
        self.verdicts: dict[str, GivenVerdict] = {}

    def __len__(self) -> int:
        return len(self._analysts)

    @property
    def cases(self) -> set[str]:
        """Those that someone has, or has given a verdict on."""
        return {each.case for each in self._analysts.values() if each.case} | self.verdicts.keys()

    def hear_from(self, name: str, now: float) -> Analyst | None:
        """None if the team is full."""
        if name not in self._analysts and len(self) >= MAX_ANALYSTS:
            return None
        analyst = self._analysts.setdefault(name, Analyst(name, now))
        analyst.heard_at = now
        return analyst

    def sign_off(self, name: str) -> None:
        self._analysts.pop(name, None)

    def sign_off_silent(self, now: float) -> None:
        present = self._analysts.items()
        self._analysts = {n: each for n, each in present if now - each.heard_at < SIGN_OFF_SECONDS}

    def seat(self, analyst: Analyst, wanted: Iterable[str]) -> None:
        """Give an analyst with no case the first of these that is not another's."""
        if analyst.case is None:
            taken = self.cases - {id_ for id_, e in self.verdicts.items() if e.by == analyst.name}
            analyst.case = next((id_ for id_ in wanted if id_ not in taken), None)

    def give(self, id_: str, new: GivenVerdict) -> None:
        """A repeat changes nothing. Another verdict replaces one that could still be undone."""
        old = self.verdicts.setdefault(id_, new)
        if not old.is_final and (old.verdict, old.card) != (new.verdict, new.card):
            self.verdicts[id_] = new

    def undo(self, analyst: Analyst) -> None:
        if analyst.case in self.verdicts and not self.verdicts[analyst.case].is_final:
            del self.verdicts[analyst.case]

    def keep_only(self, open_cases: Collection[str]) -> None:
        """Forget the cases that have ended. A verdict is still sent, since it may list a card."""
        for analyst in self._analysts.values():
            analyst.case = analyst.case if analyst.case in open_cases else None
        self.verdicts = {
            id_: each
            for id_, each in self.verdicts.items()
            if id_ in open_cases or not each.is_sent
        }
