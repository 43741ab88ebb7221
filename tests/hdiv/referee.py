"""The published models on which the checks are compared with other programs, and a small one with everything in it."""

from functools import cache

import numpy as np
import pandas as pd

import hdiv

CARD = "lwage ~ exper + expersq + black + south + smsa + smsa66 + " + " + ".join(f"reg66{j}" for j in range(1, 9))
ADH = (
    "d_sh_empl_mfg ~ t2 + l_shind_manuf_cbp + l_sh_popedu_c + l_sh_popfborn + l_sh_empl_f + l_sh_routine33"
    " + l_task_outsource + C(division) + [shock ~ IV]"
)


def card(shared_data, instruments="nearc4", **settings):
    return hdiv.fit(shared_data / "card.csv.gz", f"{CARD} + [educ ~ {instruments}]", **{"method": "2sls"} | settings)


@cache
def firms(n=240, clusters=9, seed=0):
    """In awkward units, with weights, clusters of different sizes, and effects that cut across them."""
    rng = np.random.default_rng(seed)
    firm = rng.choice(clusters, n, p=np.arange(3, clusters + 3) / np.arange(3, clusters + 3).sum())
    table = pd.DataFrame(rng.standard_normal((n, 12)), columns=["x", "v", "u", *(f"z{j}" for j in range(9))])
    table = table.assign(firm=10 * firm + 5, year=rng.integers(12, size=n), w=rng.uniform(0.3, 3, n))
    u = table.u * (1 + table.x.abs()) + rng.standard_normal(clusters)[firm]
    table["z0"] += 0.4 * table.x + 3
    table["d"] = 50 + 20 * (table.z0 + 0.6 * table.z1 + table.x + 0.3 * u + rng.standard_normal(n))
    table["d2"] = table.z1 - table.z2 + 0.01 * table.d + rng.standard_normal(n)
    table["y"] = 7 + 0.004 * table.d + 0.1 * (table.x + 0.5 * table.v + u + np.sin(table.year))
    return table.set_axis(np.arange(n) * 2 + 100)


@cache
def cases(n=900, judges=30, defiers=0.0, seed=0):
    """Judges detain the cases whose risk is above their bar. The `defiers` meet the opposite bar."""
    rng = np.random.default_rng(seed)
    judge, (age, noise, error) = rng.integers(judges, size=n), rng.standard_normal((3, n))
    defies = rng.random(n) < defiers
    d = 0.5 * age + noise + np.linspace(-1.5, 1.5, judges)[judge] * np.where(defies, -1, 1) > 0
    columns = {"y": d + 0.5 * noise + error + 6 * defies, "d": d * 1, "judge": judge, "court": judge % 3, "age": age}
    return pd.DataFrame(columns | {"female": rng.integers(2, size=n), "city": rng.choice(list("abc"), n)})


def wide(n=60, controls=80, seed=0):
    """A fit that cannot keep its controls."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.standard_normal((n, controls))).add_prefix("x")
    z, u, c = rng.standard_normal((3, n))
    table = table.assign(z=z, c=c, d=(3 * z + u > 0) * 1, g=np.arange(n) % 20).eval("y = 3 * d + x0 + @u / 4")
    return hdiv.fit(table, outcome="y", endogenous="d", controls="x*", instruments="z", cluster="g", splits=1)


def net(table, columns, controls, weights=None):
    """Times √weight, and net of the controls and an intercept."""
    root = np.ones(len(table)) if weights is None else np.sqrt(table[weights].to_numpy())
    W = np.column_stack([np.ones(len(table)), *([pd.get_dummies(table[controls], dtype=float)] if controls else [])])
    M = np.eye(len(table)) - (W * root[:, None]) @ np.linalg.pinv(W * root[:, None])
    return M @ (table[columns].to_numpy(float) * root[:, None]), M
