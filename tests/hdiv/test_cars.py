import numpy as np
import pandas as pd
import pytest

import hdiv
from hdiv import cars


@pytest.mark.parametrize(("file", "error"), [("blp_augmented.csv", False), ("blp_augmented_published.csv", True)])
def test_columns_equal_the_reference_files(shared_data, file, error):
    stored, built = pd.read_csv(shared_data / file), cars.car_data(published_error=error)
    assert set(built) == set(stored)
    np.testing.assert_allclose(built[stored.columns], stored, rtol=1e-5, atol=1e-5)


def test_instruments_sum_over_siblings_and_rivals():
    products = pd.DataFrame({"year": [1, 1, 1, 2], "maker": list("aaba"), "size": [1, 2, 4, 8]}, index=[9, 7, 5, 3])
    found = hdiv.blp_instruments(products, "size", market="year", firm="maker")
    assert found.index.tolist() == [9, 7, 5, 3]
    assert found.to_dict("list") == {
        "z_own_one": [1, 1, 0, 0],
        "z_own_size": [2, 1, 0, 0],
        "z_rival_one": [1, 1, 2, 0],
        "z_rival_size": [4, 4, 3, 0],
    }


def test_elasticities_scale_the_price_coefficient():
    data = cars.baseline_data()
    result = hdiv.fit(data, **cars.ROLES, method="2sls")
    found = hdiv.own_price_elasticities(result, data)
    assert found.inelastic.sum() == 746
    np.testing.assert_allclose(found.lower, result.conf_int().lower["price"] * data.price * (1 - data.share))
