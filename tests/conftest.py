import json
import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

matplotlib.use("Agg")

SHARED = Path(__file__).resolve().parents[2] / "shared"


def _shared(name):
    path = SHARED / name
    if not path.exists():
        reason = f"{name} belongs to the third-party data in ../shared, which is absent"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return path


@pytest.fixture(scope="session")
def real():
    """Read one of the data sets that are kept outside the repository."""
    return lambda name: pd.read_csv(_shared(f"data/{name}.csv"))


@pytest.fixture(scope="session")
def reference():
    return json.loads(_shared("reference.json").read_text())
