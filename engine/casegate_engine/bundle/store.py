"""A folder of bundles, and which one is current for each desk.

    store.json          the layout's version
    bundles/ID/         one bundle
    current/DESK        the id of the desk's bundle
    written-off/ID      marks a bundle that is lost for good

Everything is written under `staging/` and then renamed, so a reader sees all of it or none.
"""

import fcntl
import os
import re
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from weakref import WeakValueDictionary

import msgspec

from casegate_engine.bundle.format import BUNDLE_ID, Bundle, pack, unpack
from casegate_engine.errors import BundleError, CasegateError, quoted

STORE_FORMAT = 1
DEFAULT_DESK = "default"
DESK_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


class _Layout(msgspec.Struct):
    format: int


def check_desk_name(desk: str) -> None:
    if not DESK_NAME.fullmatch(desk):
        raise CasegateError(
            f"{quoted(desk)} cannot name a desk. Use up to 64 letters, digits, dots, dashes "
            "and underscores."
        )


class Store:
    """A folder that holds bundles, and records which one each desk should open with."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._loaded: WeakValueDictionary[str, Bundle] = WeakValueDictionary()
        marker = self.path / "store.json"
        try:
            layout = msgspec.json.decode(marker.read_bytes(), type=_Layout)
        except FileNotFoundError:
            return
        except (OSError, ValueError) as error:
            raise CasegateError(f"Cannot read {marker}: {error}. Check --store.") from None
        if layout.format > STORE_FORMAT:
            raise CasegateError(
                f"{self.path} has the newer format {layout.format}. Upgrade casegate."
            )

    def ids(self) -> list[str]:
        """Every bundle, oldest first."""
        found = [path.name for path in self.path.glob("bundles/*")]
        return sorted(filter(BUNDLE_ID.fullmatch, found), key=self.created)

    def created(self, bundle_id: str) -> float:
        return self._folder(bundle_id).stat().st_mtime

    def resolve(self, prefix: str) -> str:
        """The id that starts with `prefix`."""
        matches = [each for each in self.ids() if prefix and each.startswith(prefix)]
        if len(matches) != 1:
            raise BundleError(
                f"{len(matches) or 'No'} bundles in {self.path} match {quoted(prefix)}. "
                "Take an id from `casegate bundles`."
            )
        return matches[0]

    def load(self, bundle_id: str) -> Bundle:
        bundle = self._loaded.get(bundle_id)
        if bundle is None:
            bundle = self._loaded[bundle_id] = self._read(bundle_id)
        return bundle

    def current(self, desk: str) -> str | None:
        pointer = self.path / "current" / desk
        try:
            return pointer.read_text(errors="replace").strip()
        except FileNotFoundError:
            if pointer.parent.is_dir() or (self.path / "store.json").exists():
                return None
            # A store that has gone away must not turn a desk's events into dead letters.
            raise BundleError(
                f"{self.path} is not a store. Check --store, or run `casegate train --publish`."
            ) from None
        except OSError as error:
            raise BundleError(f"Cannot read {pointer}: {error.strerror}. Mend the store.") from None

    def desks(self) -> dict[str, str]:
        """The current bundle of each desk."""
        names = sorted(path.name for path in self.path.glob("current/*"))
        return {name: self.current(name) or "" for name in names if DESK_NAME.fullmatch(name)}

    def choose(self, prefix: str | None, desk: str = DEFAULT_DESK) -> Bundle:
        """The bundle that the user named, or else the desk's current one."""
        check_desk_name(desk)
        bundle_id = self.resolve(prefix) if prefix else self.current(desk)
        if bundle_id is None:
            raise BundleError(
                f"Desk {desk!r} has no bundle in {self.path}. Run `casegate publish` first."
            )
        return self.load(bundle_id)

    def require_published(self) -> None:
        """Refuse a store in which no desk could decide."""
        for desk in self.desks() or [DEFAULT_DESK]:
            self.choose(None, desk)

    def written_off(self, bundle_id: str) -> bool:
        return (self.path / "written-off" / bundle_id).exists()

    def add(self, bundle: Bundle) -> Bundle:
        """Store a bundle under the id of its contents. This also repairs a damaged copy."""
        bundle_id, files = pack(bundle)
        unpack(bundle_id, files.__getitem__)
        with self._writing() as staging:
            if not self._is_readable(bundle_id):
                for name, content in files.items():
                    _write(staging / "new" / name, content)
                _sync(staging / "new")
                with suppress(FileNotFoundError):
                    self._folder(bundle_id).rename(staging / "damaged")
                _move(staging / "new", self._folder(bundle_id))
        return self.load(bundle_id)

    def publish(self, bundle_id: str, desk: str, *, replacing: str | None = None) -> None:
        """Make a bundle current. With `replacing`, only if that one still is."""
        check_desk_name(desk)
        self._read(bundle_id)
        if self.written_off(bundle_id):
            raise BundleError(f"Bundle {bundle_id} was written off. Publish another.")
        with self._writing() as staging:
            if replacing and (found := self.current(desk)) not in (replacing, bundle_id):
                raise CasegateError(
                    f"Another job published {found} for desk {desk!r} meanwhile. Run this again."
                )
            _write(staging / "pointer", f"{bundle_id}\n".encode())
            _move(staging / "pointer", self.path / "current" / desk)

    def write_off(self, bundle_id: str) -> None:
        if not BUNDLE_ID.fullmatch(bundle_id) or self._is_readable(bundle_id):
            raise CasegateError(
                f"{quoted(bundle_id)} is not the id of a missing or damaged bundle, so there is "
                "nothing to write off."
            )
        with self._writing():
            _write(self.path / "written-off" / bundle_id, time.ctime().encode())

    def _folder(self, bundle_id: str) -> Path:
        return self.path / "bundles" / bundle_id

    def _read(self, bundle_id: str) -> Bundle:
        if not BUNDLE_ID.fullmatch(bundle_id) or not self._folder(bundle_id).is_dir():
            raise BundleError(f"Bundle {quoted(bundle_id)} is not in {self.path}. Copy it there.")
        return unpack(bundle_id, lambda name: (self._folder(bundle_id) / name).read_bytes())

    def _is_readable(self, bundle_id: str) -> bool:
        try:
            self._read(bundle_id)
        except BundleError:
            return False
        return True

    @contextmanager
    def _writing(self) -> Iterator[Path]:
        """Lock out other writers, and yield a staging folder.

        The lock is released if the process dies, and the next writer removes what it left staged.
        """
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with (self.path / ".lock").open("w") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                staging = self.path / "staging" / uuid.uuid4().hex
                if not (self.path / "store.json").exists():
                    _write(staging / "layout", msgspec.json.encode(_Layout(STORE_FORMAT)))
                    _move(staging / "layout", self.path / "store.json")
                try:
                    yield staging
                finally:
                    shutil.rmtree(staging.parent, ignore_errors=True)
        except OSError as error:
            raise CasegateError(
                f"Cannot write to the store {self.path}: {error.strerror}. Check --store, its "
                "permissions and the free space."
            ) from None


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    _sync(path)


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(exist_ok=True)
    source.replace(target)
    _sync(target.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
