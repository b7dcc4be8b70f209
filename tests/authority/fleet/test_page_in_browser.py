"""The page, in Chromium."""

import pytest

from tests.support.ca_client import member, until
from tests.support.ca_fleet import COUNTS, Fleet, chromium, resize

CSS = "css selector"
MARKUP = '<img src=x onerror="document.title=1"><b id=made>'


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Fleet(tmp_path_factory.mktemp("fleet")) as running:
        yield running.populate()


def texts(browser, selector):
    return browser.execute_script(
        "return [...document.querySelectorAll(arguments[0])].map(each => each.innerText)", selector
    )


def names(browser):
    return texts(browser, "#devices td.first")


def follow(browser, selector):
    before = browser.current_url
    browser.find_element(CSS, selector).click()
    until(
        lambda: (
            browser.current_url != before
            and browser.execute_script("return document.readyState") == "complete"
        )
    )


def test_paging_shows_every_device_once_and_loads_nothing_from_elsewhere(browser, site):
    resize(browser, 1240, 900)
    browser.get(site.page)
    assert texts(browser, "h1") == ["6 of 40 devices need attention"]
    for state in ("current", "overdue", "expired", "revoked", "blocked"):
        assert texts(browser, f"#count-{state}") == [str(COUNTS[state])]
    loaded = browser.execute_script("return performance.getEntriesByType('resource').map(each => each.name)")
    assert (loaded, browser.get_log("browser")) == ([f"{site.page}/style.css"], [])
    first = names(browser)
    follow(browser, "[rel=next]")
    assert texts(browser, ".paging > *") == ["26\u201340 of 40", "Previous"]
    expected = [name for state, each in site.names.items() if state != "retired" for name in each]
    assert (first[0], sorted(first + names(browser))) == (site.names["revoked"][0], sorted(expected))
    follow(browser, "[rel=prev]")
    assert names(browser) == first


def test_a_search_narrows_by_state_and_leads_to_a_device(browser, site):
    browser.get(site.page)
    browser.find_element(CSS, "[name=q]").send_keys("PLANT")
    follow(browser, "button")
    follow(browser, "[rel=next]")
    assert (len(names(browser)), browser.find_element(CSS, "[name=q]").get_attribute("value")) == (
        15,
        "PLANT",
    )
    follow(browser, ".counts .overdue")
    assert names(browser) == site.names["overdue"]
    wanted = site.names["overdue"][1]
    browser.find_element(CSS, "[name=q]").clear()
    browser.find_element(CSS, "[name=q]").send_keys(wanted[4:13])
    follow(browser, "button")
    assert names(browser) == [wanted]
    follow(browser, "#devices a")
    assert texts(browser, "h1") == [f"{wanted} overdue"]
    assert set(texts(browser, "#history td.first")) == {"issued"}
    browser.get(f"{site.page}/?q=nothing")
    assert texts(browser, ".empty") == ["No device matches."]


def test_an_empty_fleet_says_so_and_then_a_devices_markup_stays_text(browser, tmp_path):
    name = f"permanent-identifier:{MARKUP}&#?"
    with Fleet(tmp_path) as ca:
        browser.get(ca.page)
        assert texts(browser, ".counts strong") == ["0"] * 5
        assert texts(browser, ".empty")[0].startswith("No device has enrolled yet")
        member(ca, "permanent-identifier:*").enroll(name)
        detail = member(ca, "permanent-identifier:*").ask(name)[0].refused("rejectedIdentifier")["detail"]
        assert MARKUP in detail
        ca.restart()
        browser.get(ca.page)
        browser.find_element(CSS, "[name=q]").send_keys(MARKUP)
        follow(browser, "button")
        assert (names(browser), texts(browser, "img, #made")) == ([name], [])
        assert browser.find_element(CSS, "td[title]").get_attribute("title") == detail
        follow(browser, "#devices a")
        assert (texts(browser, "#failure"), texts(browser, "img, #made")) == ([detail], [])
        assert browser.title.startswith(name)


@pytest.mark.parametrize("width", [340, 390, 768, 920, 1240])
def test_no_page_is_wider_than_the_screen(browser, site, width):
    resize(browser, width, 800)
    for path in ("/", f"/device?id={site.names['blocked'][0]}", f"/?q={'x' * 250}"):
        browser.get(site.page + path)
        assert browser.execute_script("return document.documentElement.scrollWidth") == width
