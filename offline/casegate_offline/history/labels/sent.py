"""The file in which `feed --labels-only --sent` remembers which labels it has sent."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import msgspec
import numpy as np

from casegate_engine.model.profiles.keys import Hashes, mix
from casegate_engine.values.errors import CasegateError
from casegate_offline.history.files.replacing import replacing
from casegate_offline.history.history import History

SENT_FORMAT = 1


class _Stored(msgspec.Struct):
    """In MessagePack. The hashes are little-endian."""

    format: int
    until: float
    hashes: bytes


@dataclass(frozen=True)
class SentLabels:
    #: A hash of each label's id and value.
    hashes: Hashes
    #: When the labels that they were taken from were saved. None before the first run.
    until: float | None = None

    @classmethod
    def read(cls, path: Path | None) -> Self:
        if path is None or not path.exists():
            return cls(np.empty(0, np.uint64))
        try:
            stored = msgspec.msgpack.decode(path.read_bytes(), type=_Stored)
            if stored.format <= SENT_FORMAT:
                return cls(np.frombuffer(stored.hashes, "<u8"), stored.until)
        except (OSError, ValueError):
            pass
        raise CasegateError(
            f"{path} is not a list of sent labels that this casegate can read. Give another name "
            "as --sent, and casegate makes the file."
        )

    def write(self, path: Path) -> None:
        stored = _Stored(SENT_FORMAT, self.until or 0.0, self.hashes.astype("<u8").tobytes())
        try:
            with replacing(path) as file:
                file.write(msgspec.msgpack.encode(stored))
        except OSError as error:
            raise CasegateError(f"Cannot write {path}: {error.strerror}. Check --sent.") from None

    def news_in(self, history: History) -> tuple[History, Self]:
        """The rows whose labels are known and not yet sent, and this list once they are."""
        whole = history.whole or history
        due = history.take(history.labelled_at <= history.as_of)
        hashes = _hashes_of(due)
        # The list forgets a payment that has left the history, so it is never longer than that.
        kept = self.hashes[np.isin(self.hashes, _hashes_of(whole))]
        following = type(self)(np.union1d(kept, hashes), history.as_of)
        return due.take(~np.isin(hashes, self.hashes)), following


def _hashes_of(rows: History) -> Hashes:
    return np.asarray(mix(rows.id_hashes, (rows.labels == 1).astype(np.uint64)))
