import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings
from support import Engine, Home

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def engine(tmp_path_factory):
    """CI names one folder for all its runs of pytest."""
    own = tmp_path_factory.getbasetemp()
    root = Path(
        os.environ.get("LOWGW_TEST_STAGES", (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "stages")
    )
    root.mkdir(exist_ok=True)
    return Engine(root)


@pytest.fixture(scope="module", autouse=True)
def quick_collections():
    """Each stage collects garbage, which would visit all that the tests have imported."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return Home(tmp_path_factory.mktemp("a home"))


def pytest_collection_modifyitems(items):
    """The longest files first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.parent.name != "workflows")
