import re
from pathlib import Path

import pytest

pytestmark = pytest.mark.compile_bound

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: blocks
    for path in sorted([ROOT / "README.md", *ROOT.glob("docs/*.md")])
    if (blocks := re.findall(r"^```python\n(.*?)^```", path.read_text("utf-8"), re.S | re.M))
}


@pytest.mark.parametrize("page", PAGES)
@pytest.mark.filterwarnings("ignore::tsjax.FitWarning")
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in PAGES[page]:
        exec(compile(block, page, "exec"), namespace)
