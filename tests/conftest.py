import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of real yield files, which are not part of the project."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TSJAX_DATA", default))
    if not folder.is_dir():
        pytest.skip("no real data: set TSJAX_DATA to the folder that holds it")
    return folder
