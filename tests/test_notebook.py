import nbformat
import pytest
from helpers import ROOT
from nbclient import NotebookClient


@pytest.fixture
def notebook():
    return nbformat.read(ROOT / "examples" / "tour.ipynb", as_version=4)


def test_the_notebook_is_stored_without_outputs(notebook):
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


@pytest.mark.slow
def test_the_notebook_ranks_a_policy_and_draws_its_plots(notebook, folder):
    settings = next(cell for cell in notebook.cells if "CANDIDATES =" in cell.source)
    settings.source += "\nSEEDS, CANDIDATES = 2, 4"
    NotebookClient(notebook, timeout=300).execute()

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    kinds = [kind for output in outputs for kind in output.get("data", {})]
    assert (kinds.count("image/png"), kinds.count("text/html")) == (3, 1)
    assert any("leaderboard entries cost less" in output.get("text", "") for output in outputs)
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
