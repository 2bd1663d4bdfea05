"""The ids that a desk has seen lately, by which it drops a transaction that is sent again."""

from collections.abc import Iterable

from casegate_engine.schema.defaults import DEFAULT_REMEMBERED_IDS

_TRIMMED_AT_ONCE = 10_000


class SeenIds:
    """The last so many ids. Ids are numbered from 0 in the order that they were added."""

    def __init__(self, ids: Iterable[str] = (), total: int | None = None) -> None:
        #: The remembered ids, after some that are forgotten and not yet trimmed off.
        self._order = list(ids)
        self.total = len(self._order) if total is None else total
        self._members = set(self._order)
        self._count, self._most = len(self._order), DEFAULT_REMEMBERED_IDS

    def remember_at_most(self, most: int) -> None:
        self._most = most
        self._forget()

    def add(self, id_: str) -> bool:
        """Remember an id, and say whether it is new."""
        return self.add_all_if_new([id_])

    def add_all_if_new(self, ids: list[str]) -> bool:
        """Remember distinct ids, unless any of them is known. Say whether they were."""
        if not self._members.isdisjoint(ids):
            return False
        self._order += ids
        self._members.update(ids)
        self.total += len(ids)
        self._count += len(ids)
        self._forget()
        return True

    def _forget(self) -> None:
        if self._count > self._most:
            self._members.difference_update(self._order[-self._count : -self._most])
            self._count = self._most
            if len(self._order) > self._most + _TRIMMED_AT_ONCE:
                del self._order[: -self._most]

    @property
    def window(self) -> range:
        """The numbers of the ids that are remembered."""
        return range(self.total - self._count, self.total)

    def ids(self, start: int, end: int) -> list[str]:
        first = self.total - len(self._order)
        return self._order[start - first : end - first]
