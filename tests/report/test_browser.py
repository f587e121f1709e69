import shutil

import pytest

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]


@pytest.fixture(scope="module")
def browser():
    sync_api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        yield browser
        browser.close()


@pytest.mark.parametrize("width", [1280, 360])
def test_the_page_renders_offline_without_errors(browser, odd_page, width):
    page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
    complaints, requests = [], []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", complaints.append)
    page.on("request", lambda request: requests.append(request.url))
    page.goto(odd_page.as_uri())

    assert not complaints
    assert [url for url in requests if not url.startswith("data:")] == [odd_page.as_uri()]
    assert page.inner_text("h1") == "The distribution of </title><i>y"
    assert page.locator("h2").all_inner_texts() == [
        *("Summary", "Scores", "Calibration", "Check", "Importance"),
        *("Effects", "Interactions", "Predictions", "Training"),
    ]
    drawn = page.evaluate("[...document.images].map(image => image.naturalWidth > 0)")
    assert len(drawn) == 15
    assert all(drawn)
    overflowing = """[...document.querySelectorAll("html, .table")]
        .filter(box => box.scrollWidth > box.clientWidth).length"""
    assert page.evaluate(overflowing) == 0
