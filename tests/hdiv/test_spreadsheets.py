"""No name becomes a formula, however a spreadsheet splits the CSV files that we write."""

import csv
import io

import numpy as np
import pytest

import hdiv
from hdiv.simulate import monte_carlo

NAMES = ["=1+1", " @A1", "x;=1+1", "x\t+A1", 'x;"=1+1"', "x; -A1;=A2", "x\n=1+1", "x\r=1+1"]
TWO_STAGE = {"outcome": "y", "endogenous": "d", "controls": "x_0", "instruments": "z_0"}


def comparison(data, folder):
    return hdiv.compare(dict.fromkeys(NAMES, hdiv.fit(data, **TWO_STAGE, method="2sls"))).to_csv()


def audit(data, folder):
    hdiv.audit(data, **TWO_STAGE, methods={name: {"method": "2sls"} for name in NAMES}, reps=2, placebos=0).save(folder)
    return (folder / "audit.csv").read_bytes().decode()


def simulation(data, folder):
    def design(rng):
        z, x, u = rng.normal(size=(3, 50, 1))
        return (z + 2 * u)[:, 0], z + u, x, z, np.array([1.0, 0.0])

    found = monte_carlo(dict.fromkeys(NAMES, design), reps=2, methods="2sls")
    found.save(folder)
    return (folder / "table.csv").read_bytes().decode()


@pytest.mark.parametrize("write", [comparison, audit, simulation])
def test_no_cell_starts_as_a_formula(write, iv_frame, tmp_path):
    text = write(iv_frame(), tmp_path)
    assert "x;'=1+1" in text
    for delimiter in ",;\t":
        cells = [cell for row in csv.reader(io.StringIO(text, newline=""), delimiter=delimiter) for cell in row]
        starts = [cell.strip()[:2] for cell in cells]
        assert not [start for start in starts if start.startswith(("=", "+", "@", "-A"))]


def test_other_names_are_written_as_they_are(iv_frame):
    result = hdiv.fit(iv_frame(), **TWO_STAGE, method="2sls")
    names = ["a;b", "2019-2020", "I(x, -1)", "a = b"]
    rows = csv.DictReader(io.StringIO(hdiv.compare(dict.fromkeys(names, result)).to_csv()))
    assert [row["model"] for row in rows] == names
