"""A server in this process, so that its compilations can be counted, and a browser to visit it."""

import os
import shutil
import socket
import threading
from pathlib import Path

import pytest
import uvicorn
from playwright.sync_api import expect, sync_playwright

from diffpop.app._editor import Editor
from diffpop.app._opening import draft_of
from diffpop.app.page import create_app
from diffpop.scenario.reader import parse_scenario

# Only a hang reaches this. A wait ends as soon as the page is ready.
PATIENCE_MS = 400_000
BROWSERS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        given = os.environ.get("DIFFPOP_BROWSER")
        names = [given] if given else [*BROWSERS, playwright.chromium.executable_path]
        path = next(filter(None, map(shutil.which, names)), None)
        if path is None:
            reason = "No Chromium: install it, or set DIFFPOP_BROWSER to its path."
            if os.environ.get("DIFFPOP_REQUIRE_BROWSER") == "1":
                pytest.fail(reason)
            pytest.skip(reason)
        # The browser can find no host by name, as on a computer with no internet.
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        launched = playwright.chromium.launch(executable_path=path, args=[offline])
        yield launched
        launched.close()


@pytest.fixture(scope="module")
def address():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = uvicorn.Server(uvicorn.Config(create_app(), log_config=None))
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}/"
        server.should_exit = True
        thread.join()


class Visit:
    """What a person does on the page."""

    def __init__(self, page):
        self.page = page

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()
        self.wait()

    def tab(self, name):
        self.page.get_by_role("tab", name=name, exact=True).click()
        self.wait()

    def box(self, name):
        return self.page.get_by_role("textbox", name=name, exact=True)

    def type(self, name, text):
        self.box(name).fill(text)
        self.box(name).blur()
        self.wait()

    def switch(self, name):
        self.page.get_by_role("switch", name=name, exact=True).click()
        self.wait()

    def choose(self, name, option):
        self.page.get_by_role("combobox", name=name, exact=True).select_option(label=option)
        self.wait()

    def paste(self, name, text):
        self.box(name).evaluate(
            """(box, text) => {
                const clipboardData = new DataTransfer();
                clipboardData.setData("text", text);
                box.dispatchEvent(new ClipboardEvent("paste", {clipboardData, bubbles: true}));
            }""",
            text,
        )
        self.wait()

    def upload(self, input_id, name, content, others=()):
        given = {name: content, **dict(others)}.items()
        files = [{"name": name, "mimeType": "text/plain", "buffer": data} for name, data in given]
        self.page.locator(f"#{input_id}").set_input_files(files)

    def download(self, name):
        with self.page.expect_download() as started:
            self.page.get_by_role("link", name=name, exact=True).click()
        return Path(started.value.path())

    def wait(self):
        """Until the server has answered every edit."""
        self.page.wait_for_function("Object.values(waiting).flat().length === 0", polling=50)

    def results(self):
        """The results of the Viability tab, once they are up to date."""
        standing = self.page.locator("#standing > :not([data-standing=working])")
        standing.wait_for()
        assert standing.get_attribute("data-standing") == "current", standing.inner_text()
        return self.page.locator("#outcome")

    def screenshot(self, name):
        if folder := os.environ.get("DIFFPOP_SCREENSHOTS"):
            self.page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)


@pytest.fixture
def visit(browser, address):
    """A visit, which must raise no error in the page and ask no other server for anything."""
    expect.set_options(timeout=PATIENCE_MS / 10)
    context = browser.new_context(viewport={"width": 1366, "height": 900}, reduced_motion="reduce")
    context.set_default_timeout(PATIENCE_MS)
    page, requests, errors = context.new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(address)
    page.get_by_text("How likely is this population to last?").wait_for()
    yield Visit(page)
    context.close()
    assert not errors
    assert [url for url in requests if not url.startswith((address, "data:"))] == []


class Desk(Editor):
    """An editor that is driven without a browser."""

    def set(self, field, value, cell="0,0,0"):
        self.apply({"field": field, "cell": cell, "value": value})

    def switch(self, field, on=True, **axis):
        self.apply({"field": field, "on": on, **axis})

    def do(self, action, **more):
        self.apply({"action": action, **more})


@pytest.fixture
def desk():
    def opened(scenario):
        return Desk(draft_of(parse_scenario(scenario) if isinstance(scenario, str) else scenario))

    return opened
