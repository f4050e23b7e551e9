import shutil
import threading

import pytest

from hil.web.address import LOOPBACK, listen, url
from hil.web.server import serve_dashboard
from tests.support.firmware import need
from tests.support.processes import PATIENCE_S


@pytest.fixture(scope="module")
def browser():
    need("chromium")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=1000 * PATIENCE_S)
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-gpu"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)


@pytest.fixture
def page(browser):
    """One that fails its test on any script error, and on any request that leaves this machine."""
    page, faults = browser.new_page(viewport={"width": 1400, "height": 1000}), []
    page.set_default_timeout(1000 * PATIENCE_S)
    page.on("pageerror", lambda error: faults.append(error))
    local = ("http://127.0.0.1:", "file:", "data:", "blob:")
    page.on("request", lambda request: request.url.startswith(local) or faults.append(request.url))
    yield page
    page.close()
    assert not faults


@pytest.fixture
def dashboard(ipc):
    stop = threading.Event()
    with listen(LOOPBACK, 0) as listening:
        thread = threading.Thread(target=serve_dashboard, args=(listening, LOOPBACK, ipc, None, stop))
        thread.start()
        yield url(listening)
        stop.set()
        thread.join()
