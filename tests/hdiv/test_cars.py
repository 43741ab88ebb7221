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


@pytest.fixture(scope="module")
def nested():
    """The cars, nested by whether they have air conditioning."""
    data = cars.baseline_data()
    data["within"] = data.share / data.groupby(["market", "x_air"]).share.transform("sum")
    data["nest"] = np.log(data.within)
    return data, hdiv.fit(data, **cars.ROLES | {"endogenous": ["price", "nest"]}, method="2sls")


def test_nested_elasticities_are_the_slopes_of_the_models_shares(nested):
    data, result = nested
    beta, sigma = result.params[["price", "nest"]]
    market = data[data.market == data.market[0]]
    utility = market.y - sigma * market.nest

    def shares(utility):
        weight = np.exp(utility / (1 - sigma))
        inclusive = weight.groupby(market.x_air).transform("sum")
        return weight * inclusive**-sigma / (1 + (inclusive.unique() ** (1 - sigma)).sum())

    dearer = utility + beta * market.price * 1e-7 * (market.index == 3)
    found = hdiv.own_price_elasticities(result, data, nest="nest").loc[3]
    assert found.elasticity == pytest.approx(np.log(shares(dearer) / shares(utility))[3] / 1e-7, rel=1e-4)
    price, within, share = data.loc[3, ["price", "within", "share"]]
    by_nlcom = result.nlcom(f"price * {price} * ((1 - nest * {within}) / (1 - nest) - {share})")
    assert (found.std_error, found.lower) == pytest.approx((by_nlcom.std_error, by_nlcom.lower))
    by_column = hdiv.own_price_elasticities(result, data.drop(columns="nest"), nest="nest", within_share="within")
    assert by_column.elasticity[3] == pytest.approx(found.elasticity)


def test_the_plain_formula_warns_of_another_endogenous_regressor(nested):
    data, result = nested
    with pytest.warns(UserWarning, match="ignore 'nest'.*give nest='nest'"):
        hdiv.own_price_elasticities(result, data)


def test_a_nest_that_is_no_log_share_is_refused(nested):
    data, result = nested
    with pytest.raises(hdiv.InputError, match="the model has no 'firm'"):
        hdiv.own_price_elasticities(result, data, nest="firm")
    with pytest.raises(hdiv.InputError, match="'nest' must hold the logs"):
        hdiv.own_price_elasticities(result, data.assign(nest=data.within), nest="nest")
