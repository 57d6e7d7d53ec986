from pathlib import Path

import jax
import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "notebooks"
FIGURES = {"quickstart": 2, "gmm": 2, "bayes": 3, "quadratic": 3, "indirect": 3, "hjm": 2}
STARTED_IN_ROOT = {"gmm", "quadratic", "hjm"}


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", nbformat.NO_CONVERT)


def printed(cells):
    return "".join(out.get("text", "") for cell in cells for out in cell.get("outputs", []))


def figures(cells):
    outputs = [out for cell in cells for out in cell.get("outputs", [])]
    return sum("image/png" in out.get("data", {}) for out in outputs)


def test_notebooks_are_valid_and_hold_no_outputs():
    """Outputs would be extracts of the real data."""
    assert {path.stem for path in FOLDER.glob("*.ipynb")} == set(FIGURES)
    for name in FIGURES:
        notebook = read(name)
        nbformat.validate(notebook)
        assert not [cell.id for cell in notebook.cells if cell.get("outputs")], name


@pytest.fixture
def has_real_data(request):
    try:
        return request.getfixturevalue("real_data").is_dir()
    except pytest.skip.Exception:
        return False


@pytest.fixture
def reduced_mode(hasty_children, monkeypatch, tmp_path):
    """The environment that a kernel inherits."""
    monkeypatch.setenv("TSJAX_QUICK", "1")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    if cache := jax.config.jax_compilation_cache_dir:
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", cache)
        monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


@pytest.mark.slow
@pytest.mark.parametrize("name", FIGURES)
def test_runs_from_top_to_bottom(name, has_real_data, reduced_mode, tmp_path):
    """A run on simulated yields follows one on real yields in its kernel, to compile only once."""
    from nbclient import NotebookClient

    runs = {"real": read(name).cells} if has_real_data else {}
    runs["simulated"] = read(name).cells
    forget = f"%reset -f\n%env TSJAX_DATA={tmp_path}"
    cells = [*runs["real"], new_code_cell(forget)] if has_real_data else []
    notebook = new_notebook()
    notebook.cells = cells + runs["simulated"]
    start = ROOT if name in STARTED_IN_ROOT else FOLDER
    NotebookClient(notebook, kernel_name="python3", timeout=900).execute(cwd=start)

    assert "Reduced mode" in printed(notebook.cells)
    for kind, cells in runs.items():
        assert printed(cells).count("Data: ") == printed(cells).count(f"Data: {kind}") == 1
        assert figures(cells) == FIGURES[name]
