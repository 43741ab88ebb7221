"""An error that quotes the data says which of its parts do, so that they are never stored."""

import numpy as np
import pandas as pd
import pytest

import hdiv

SECRET = "7351"
ROWS = "".join(f"{np.sin(i):.4f},{np.cos(i):.4f},{i % 3 + 1},{'ab'[i % 2]}{SECRET}\n" for i in range(30))


def refusal(data, formula, **options):
    with pytest.raises(hdiv.InputError) as caught:
        hdiv.fit(data, formula, method="ols", **options)
    return caught.value


def assert_marked(error):
    rest = str(error)
    assert SECRET in rest
    for cell in error.cells:
        rest = rest.replace(cell, "")
    assert SECRET not in rest


@pytest.mark.parametrize(
    ("last_row", "formula", "options"),
    [
        (f"1,x{SECRET},1,a", "y ~ d", {}),
        (f"1,2,3,4,{SECRET}", "y ~ d", {}),
        (f'1,2,3,"{SECRET}\n1,2,3,4', "y ~ d", {}),
        (f"1,2,-{SECRET},a", "y ~ d", {"weights": "w"}),
        ("", "y ~ d", {"where": "g == 'north'"}),
        ("", "y ~ d", {"where": "g > 'north'"}),
        ("", "y ~ d", {"where": "g > d"}),
        ("", "y ~ C(g, Treatment('north'))", {}),
        ("", "y ~ C(g, levels=['north'])", {}),
        ("", "y ~ d", {"read": {"header": 2}}),
    ],
)
def test_what_a_refusal_quotes_is_marked(tmp_path, last_row, formula, options):
    (tmp_path / "a.csv").write_text(f"y,d,w,g\n{ROWS}{last_row}\n")
    assert_marked(refusal(tmp_path / "a.csv", formula, **options))


@pytest.mark.parametrize("cells", [[f"${SECRET}", "$1"] * 15, [f"a{SECRET}{i}" for i in range(30)]])
def test_a_cell_that_is_no_number_is_marked(cells):
    assert_marked(refusal(pd.DataFrame({"y": np.arange(30), "d": cells}), "y ~ d"))
