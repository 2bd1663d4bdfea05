"""Asks the catalog in a thread, since a download would stop the event loop and every partition.

The decider gets an answer only if it has been fetched. Otherwise it stops before that event, and
the partition steps again from there once the fetch has ended.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from typing import NoReturn
from weakref import WeakSet

from casegate_engine.model.bundle.catalog import Catalog
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.streaming.precompile import precompile
from casegate_engine.values.errors import BundleError, BundlePendingError

_compiled: WeakSet[Bundle] = WeakSet()


def load_compiled(catalog: Catalog, bundle_id: str) -> Bundle:
    """This blocks. A bundle may be the first to need a kernel, such as the profiles'."""
    bundle = catalog.load(bundle_id)
    if bundle not in _compiled:
        precompile(bundle)
        _compiled.add(bundle)
    return bundle


class BundleLoader:
    """A `BundleLookup` for one partition, which never blocks. Any thread may ask it."""

    def __init__(self, catalog: Catalog, on_answer: Callable[[], None]) -> None:
        self._catalog, self._on_answer = catalog, on_answer
        self._loop = asyncio.get_running_loop()
        self._fetching: Future[None] | None = None
        #: The current bundle of every desk, so that one fetch serves a flood of unknown names.
        self._desks: dict[str, str | None] | BundleError | None = None
        #: By id, until it is loaded: a bundle, or why it cannot be read.
        self._bundles: dict[str, Bundle | BundleError] = {}
        self._written_off: set[str] = set()

    @property
    def is_fetching(self) -> bool:
        """This raises the cause if the last fetch could not reach the catalog."""
        if self._fetching and self._fetching.done():
            self._fetching.result()
            self._fetching = None
        return self._fetching is not None

    def forget_desks(self) -> None:
        """Call this before stepping newer events, whose desks may have been published since."""
        self._desks = None

    def current(self, desk: str) -> str | None:
        if self._desks is None:
            self._start(self._fetch_desks, desk)
        if isinstance(self._desks, BundleError):
            raise self._desks
        return self._desks.get(desk)

    def written_off(self, bundle_id: str) -> bool:
        if bundle_id not in self._bundles and bundle_id not in self._written_off:
            self._start(self._fetch_activation, bundle_id)
        return bundle_id in self._written_off

    def load(self, bundle_id: str) -> Bundle:
        if bundle_id not in self._bundles:
            self._start(self._fetch_bundle, bundle_id)
        if isinstance(found := self._bundles.pop(bundle_id), BundleError):
            raise found
        return found

    def _start(self, fetch: Callable[[str], None], name: str) -> NoReturn:
        if self._fetching is None:
            work = asyncio.to_thread(fetch, name)
            self._fetching = asyncio.run_coroutine_threadsafe(work, self._loop)
            self._fetching.add_done_callback(
                lambda _: self._loop.call_soon_threadsafe(self._on_answer)
            )
        raise BundlePendingError

    def _fetch_desks(self, desk: str) -> None:
        try:
            # A store that has gone away lists no desk, and only `current` says so.
            self._desks = {**self._catalog.desks(), desk: self._catalog.current(desk)}
        except BundleError as error:
            self._desks = error

    def _fetch_activation(self, bundle_id: str) -> None:
        if self._catalog.written_off(bundle_id):
            self._written_off.add(bundle_id)
        else:
            self._fetch_bundle(bundle_id)

    def _fetch_bundle(self, bundle_id: str) -> None:
        try:
            self._bundles[bundle_id] = load_compiled(self._catalog, bundle_id)
        except BundleError as error:
            self._bundles[bundle_id] = error
