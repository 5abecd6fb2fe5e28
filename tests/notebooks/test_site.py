"""The manual as ``make docs`` builds it, in a browser that is given only its files."""

import re
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.notebooks.execute import LESSONS

SITE = Path(__file__).parents[2] / "build" / "html"
PAGES = ["index", "performance", "generated/hal_cvx.HALRegressor"]
PAGES += [f"lessons/{path.stem}" for path in LESSONS]


@pytest.fixture
def phone(chromium):
    return chromium.new_page(viewport={"width": 390, "height": 800}, offline=True)


def test_pages_fit_a_phone_and_need_no_network(phone):
    requested = []
    phone.on("request", lambda request: requested.append(request.url))
    for name in PAGES:
        phone.goto((SITE / f"{name}.html").as_uri())
        if name.startswith("lessons"):
            expect(phone.locator("div.math mjx-container").last).to_be_visible(timeout=30_000)
            assert phone.locator(".cell_output img").count(), name
            assert not phone.locator("mjx-merror").count(), name
            assert "$" not in " ".join(phone.locator("article p").all_inner_texts()), name
        assert phone.evaluate("document.documentElement.scrollWidth") <= 390, name
    assert all(url.startswith("file:") for url in requested)


def test_search_finds_an_inherited_method(phone):
    phone.goto(f"{(SITE / 'search.html').as_uri()}?q=stability_selection")
    found = phone.get_by_role("link", name=re.compile("hal_cvx.GraphicalHAL.stability_selection"))
    expect(found).to_be_visible(timeout=30_000)
