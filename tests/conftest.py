import gc
import os
from pathlib import Path
from tempfile import TemporaryDirectory

import certifi
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

settings.register_profile("hdiv", derandomize=True, deadline=None, database=None)
settings.load_profile("hdiv")

REFERENCE_DATA = Path(os.environ.get("HDIV_REFERENCE_DATA", Path(__file__).parents[2] / "shared" / "data")).absolute()
LONG_FLOWS = {"test_cluster", "test_command_line", "test_schedule", "test_server", "test_study", "test_unattended"}
NO_REFERENCE = "There is no reference.json in the folder of reference data. Set HDIV_REFERENCE_DATA to that folder."


def pytest_collection(session):
    """Keep the developer's Prefect out of the tests, and out of the processes that they start.

    Prefect takes its settings when it is imported: from variables, from the profiles in its home, and from .env and
    prefect.toml in the working folder. Every conftest.py may load before this hook, so none imports it at the top.
    """
    gc.set_threshold(50_000)  # as the command does: searching the libraries' objects for cycles is slow
    folder = TemporaryDirectory(prefix="hdiv-tests-")
    session.config.add_cleanup(folder.cleanup)
    os.chdir(folder.name)
    for name in [name for name in os.environ if name.upper().startswith("PREFECT_")]:
        del os.environ[name]
    os.environ["PREFECT_HOME"] = os.path.abspath("prefect")
    os.environ["DO_NOT_TRACK"] = "1"
    # Every new client of Prefect loads all certificates, which is a third of a task's cost. Our servers need none.
    first, end, _ = Path(certifi.where()).read_text(encoding="utf-8").partition("-----END CERTIFICATE-----\n")
    Path("one.pem").write_text(first + end, encoding="utf-8")
    os.environ["PREFECT_API_SSL_CERT_FILE"] = os.path.abspath("one.pem")


def pytest_collection_modifyitems(items):
    """The flows go last, since their Prefect server is never quite idle. Short files let the workers end together."""

    def place(item):
        is_flow = item.path.parent.name == "flows"
        return is_flow, is_flow and item.path.stem not in LONG_FLOWS

    items.sort(key=place)


def pytest_terminal_summary(terminalreporter):
    """The comparisons with other programs must not go missing in silence."""
    skipped = [report for report in terminalreporter.stats.get("skipped", []) if NO_REFERENCE in str(report.longrepr)]
    if skipped:
        terminalreporter.section("reference data", yellow=True)
        terminalreporter.line(f"Tests on real data that were skipped: {len(skipped)}. {NO_REFERENCE}")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data sets and reference values, which the project may not ship."""
    if not (REFERENCE_DATA / "reference.json").exists():
        pytest.skip(NO_REFERENCE)
    return REFERENCE_DATA


@pytest.fixture(scope="session")
def iv_frame():
    """Builds y = d + x_0 - x_1 + u, with d driven by z_0 to z_2, x_0 and u."""

    def build(n=300, controls=8, instruments=6, seed=0, strength=1.0):
        rng = np.random.default_rng(seed)
        W, E, u = (rng.standard_normal((n, controls)), rng.standard_normal((n, instruments)), rng.standard_normal(n))
        d = strength * 0.7 * E[:, :3].sum(1) + 0.5 * W[:, 0] + 0.6 * u + 0.8 * rng.standard_normal(n)
        columns = {"y": d + W[:, 0] - W[:, 1] + u, "d": d}
        columns |= {f"x_{j}": W[:, j] for j in range(controls)} | {f"z_{j}": E[:, j] for j in range(instruments)}
        return pd.DataFrame(columns)

    return build
