import pytest

from etlgym.base.user_code import code_of, load_attribute, local_sources


@pytest.mark.parametrize(
    "statement",
    [
        "from tools.gains import value",
        "import tools.gains; value = tools.gains.value",
        "from tools import gains; value = gains.value",
    ],
)
def test_an_edited_helper_in_a_folder_without_init_is_read_again(folder, statement):
    (folder / "tools").mkdir()
    (folder / "mine.py").write_text(statement)
    (folder / "tools" / "gains.py").write_text("from .constants import value")
    (folder / "tools" / "unused.py").write_text("not Python")
    found = []
    for value in (1, 2):
        (folder / "tools" / "constants.py").write_text(f"value = {value}")
        found.append((load_attribute("mine.py:value"), code_of("mine.py:value")))
    assert [value for value, _ in found] == [1, 2] and found[0][1] != found[1][1]
    names = ["mine.py", "tools/constants.py", "tools/gains.py"]
    assert list(local_sources(folder / "mine.py")) == names
