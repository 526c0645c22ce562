import os

import pytest
from helpers import ROOT, entry_for, program
from markdown_it import MarkdownIt

from etlgym.bench.tables import markdown_text
from etlgym.plots import pages
from etlgym.ranking import leaderboard

NAME = "<img src=x onerror=document.title=1> | *a* [b](c) </script>"
DESCRIPTION = '"><script>document.title=1</script> `x` _y_ {{ 7*7 }} ![i](j) www.example.org'


@pytest.fixture
def entries(folder):
    for name in ("double-trigger", "ppo", "envelope-trigger"):
        leaderboard.add(ROOT / "leaderboard" / f"{name}.json")
    leaderboard.add(ROOT / "leaderboard" / "time-trigger.json", name=NAME, description=DESCRIPTION)
    entry_for("roam", "dqn").save("roam.json")
    leaderboard.add("roam.json")
    return leaderboard.rank(suite=None)


def test_markdown_keeps_names_as_text(entries):
    parser = MarkdownIt("commonmark").enable(["table", "strikethrough"])
    tokens = [
        token.children for token in parser.parse(pages.markdown_page(entries)) if token.children
    ]
    plain = {
        "".join(c.content for c in children)
        for children in tokens
        if all(c.type == "text" for c in children)
    }
    assert {NAME, DESCRIPTION} <= plain
    assert "://" not in markdown_text("https://example.org") and "www." not in markdown_text(
        DESCRIPTION
    )


def test_the_pages_mark_vacuous_bounds_and_ties_and_rank_each_task_by_itself():
    entries = leaderboard.rank(ROOT / "leaderboard", "roam")
    for page in pages.PAGES.values():
        text = page(entries)
        assert "386 (vacuous)" in text and "1=" in text
    rows = {row["policy"].text: row for row in pages._task_rows(entries, "PandaRoamDear-v0")}
    assert float(rows["double-trigger"]["bound"].text) == pytest.approx(1.1, abs=0.05)
    for task in entries[0].ratios:
        rows = pages._task_rows(entries, task)
        for place, row in enumerate(rows, 1):
            assert row["rank"].text == str(place) or row["rank"].text.endswith("=")
        assert sorted(rows, key=lambda row: (row["rank"].key, row["cost"].key)) == rows


@pytest.mark.slow
def test_the_page_works_in_a_browser(entries, folder):
    from playwright.sync_api import sync_playwright

    (folder / "index.html").write_text(pages.html_page(entries), encoding="utf-8")
    path = os.getenv("CHROMIUM") or program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=path, args=["--disable-quic"]).new_page()
        errors, requests = [], set()
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.add(request.url))
        page.goto((folder / "index.html").as_uri())

        def column(number):
            return page.locator(f"section:visible td:nth-child({number})").all_inner_texts()

        assert column(1) == ["1", "2", "3", "4"] and f"{NAME}\n{DESCRIPTION}" in column(2)
        for descending in (False, True):
            page.locator("section:visible").get_by_role("button", name="bound").first.click()
            *bounds, last = column(12)
            assert last == "-" and bounds == sorted(
                bounds, key=lambda text: float(text.split()[0]), reverse=descending
            )
        page.get_by_role("link", name="PandaSlow-v0").click()
        page.wait_for_selector("[id='PandaSlow-v0']:visible")
        assert page.locator("section:visible h2").all_inner_texts() == ["PandaSlow-v0"]
        assert (
            page.locator("svg:visible").count() == 2
            and page.locator("svg:visible .front").count() >= 2
        )
        page.get_by_role("link", name="roam ranking").click()
        page.wait_for_selector("#roam:visible")
        assert column(1) == ["1"] and column(2)[0].startswith("dqn")
        assert (page.title(), page.locator("img").count()) == ("etlgym leaderboard", 0)
        assert not errors and requests == {(folder / "index.html").as_uri()}
