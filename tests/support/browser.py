"""Pages in headless Chromium."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

LAPTOP, PHONE = 1280, 375
# Text that would run, or be obeyed, if any of it were taken for markup or a formula.
HOSTILE = "=1+1<script>alert(1)</script><img src=x>$a$"
_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@contextmanager
def watched_pages(chromium, origin, expected_errors=()):
    """Opens pages that must log no error, raise no dialog, and ask for nothing outside `origin`.

    Each has a browser profile of its own, unless it is opened in the `context` of another.
    """
    with sync_playwright() as playwright:
        browser, faults = playwright.chromium.launch(executable_path=chromium, args=_QUIET), []

        def open_page(context=None):
            page = (context or browser.new_context()).new_page()
            page.on("console", lambda said: said.type == "error" and faults.append(said.text))
            page.on("pageerror", faults.append)
            page.on("dialog", faults.append)
            page.on("request", lambda r: r.url.startswith((origin, "data:")) or faults.append(r))
            page.set_default_timeout(60_000)
            return page

        yield open_page
        assert not [e for e in faults if not any(words in str(e) for words in expected_errors)]


@contextmanager
def watched_page(chromium, origin):
    with watched_pages(chromium, origin) as open_page:
        yield open_page()


def assert_fits(page):
    for width in (LAPTOP, PHONE):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
