"""The docs' code runs, and their reference tables are complete and current."""

import re
import shlex

import pytest
from helpers import ROOT, needs, python, trace_of

import etlgym
from scripts.docs.__main__ import PAGES as PAGE_FILES
from scripts.docs.__main__ import PARTS, filled

BLOCK = re.compile(r"(?:<!-- (file: \S+|tested|slow|printed) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
PAGES = {path.name: path.read_text("utf-8") for path in PAGE_FILES}
#: For a page that calibrates a task, the episode's length there and in the test.
SHORTENED = {"own-robot.md": ("800", "120"), "motions.md": ("200", "60")}
#: The optional libraries that a page's code uses.
LIBRARIES = {
    "fleet.md": ["pettingzoo"],
    "tools.md": ["sb3_contrib", "torchrl", "minari"],
    "training.md": ["stable_baselines3"],
}


def runs_code(page):
    return any(kind == "python" and "file" not in mark for mark, kind, _ in BLOCK.findall(page))


def shortened(name):
    if name not in SHORTENED:
        return PAGES[name]
    written, tested = SHORTENED[name]
    return re.sub(rf"(ticks ?= ?){written}\b", rf"\g<1>{tested}", PAGES[name])


def numbers(text):
    return [float(number) for number in re.findall(r"\d+(?:\.\d+)?", text)]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if runs_code(text)])
def test_a_pages_code_runs(folder, cli, name):
    """Saves the page's files, runs its Python as one script, then runs its `tested` commands."""
    needs(*LIBRARIES.get(name, ()))
    script, commands, expected = "", [], []
    for mark, language, code in BLOCK.findall(shortened(name)):
        if mark.startswith("file"):
            (folder / mark.split()[1]).write_text(code, "utf-8")
        elif language == "python":
            script += code.replace("600_000", "8000") if mark == "slow" else code
        elif mark == "tested":
            commands += code.splitlines()
        elif mark == "printed":
            expected.append(code)
    (folder / "page.py").write_text(script, "utf-8")
    printed = python("page.py").stdout
    for program, *arguments in map(shlex.split, commands):
        exit_code, output, errors = cli(*arguments)
        assert (program, exit_code) == ("etlgym", 0), output + errors
        printed += output
    assert printed.strip() and "faulted" not in printed
    if expected:  # another processor may round differently, and flip a decision
        assert numbers(printed)[: len(numbers("".join(expected)))] == pytest.approx(
            numbers("".join(expected)), rel=0.02
        )
    if name == "own-robot.md":
        rows = [line.split() for line in printed.splitlines()]
        costs = {
            row[0]: float(row[1])
            for row in rows
            if row[:1] in (["double-trigger"], ["envelope-trigger"], ["ppo-general"])
        }
        assert len(costs) == 3 and max(costs.values()) < 2


@pytest.mark.parametrize("part", ["stored", "options", "commands"])
def test_generated_tables_are_current(part):
    blocks = PARTS[part]()
    for name, text in PAGES.items():
        assert filled(text, blocks) == text, f"{name}: run python -m scripts.docs {part}"


def test_reference_pages_name_everything():
    env = etlgym.make("Pendulum-v0")
    named = {
        "environment.md": [*env.feature_names, *env.reset(seed=0)[1]],
        "formats.md": trace_of("random", "Pendulum-v0", ticks=5).columns,
        "tasks.md": [name for names in etlgym.SUITES.values() for name in names],
    }
    assert {
        page: [n for n in names if f"`{n}`" not in PAGES[page]] for page, names in named.items()
    } == {page: [] for page in named}


def anchors(path):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere_and_no_table_is_empty():
    for path in (*PAGE_FILES, ROOT / "leaderboard" / "README.md"):
        text = path.read_text("utf-8")
        assert "-->\n<!-- end" not in text
        for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
            file = path.parent / target if target else path
            assert file.exists(), f"{path.name}: {target}"
            assert not anchor or anchor in anchors(file), f"{path.name}: {target}#{anchor}"


@pytest.mark.parametrize("contents", ["README.md", "index.md"])
def test_the_readme_and_the_home_page_list_every_page(contents):
    listed = re.findall(r"\]\((?:docs/)?([\w-]+\.md)\)", PAGES[contents])
    assert {*listed, contents, "README.md"} == PAGES.keys()


def test_the_readme_has_the_tutorials_policy_and_the_open_loop_baselines_rank():
    readme, tutorial = (
        next(code for mark, _, code in BLOCK.findall(PAGES[name]) if mark == "file: my_policy.py")
        for name in ("README.md", "tutorial.md")
    )
    assert readme == tutorial
    rank = int(re.search(r"\| (\d+) \| replay \|", PAGES["README.md"])[1])
    place = ["first", "second", "third", "fourth", "fifth", "sixth"][rank - 1]
    assert f"ranks {place} on `paper`" in PAGES["README.md"]
