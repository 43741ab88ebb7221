"""`hdiv audit`, with Prefect and Dask for real on loopback."""

import json

import pandas as pd
import pytest
from distributed import LocalCluster

import hdiv
from hdiv.flows import run_audit

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}


def in_process(user, **settings):
    return hdiv.audit(user.folder / "data.csv", **ROLES, n_jobs=1, **settings)


def test_the_command_gives_the_numbers_of_python_and_resumes(served):
    study = served.study('methods = ["2sls", "ols"]\nreps = 4\nplacebos = 1')
    assert run_audit(study).fits == {"computed": 9, "cached": 0}
    served.entries("audit")[0].write_bytes(b"cut short")

    process = served.start("audit", study, "--reps", 6, "--json")
    out, err = process.communicate(timeout=600)
    assert process.returncode == 0, err
    assert "The audit takes 13 fits, of which 8 are in the cache. Expected time" in err
    document = json.loads(out)
    assert document["table"] == in_process(served, methods=["2sls", "ols"], reps=6, placebos=1).to_dict()["table"]
    assert document == json.loads((served.folder / "out/audit.json").read_text())


def test_specifications_are_audited_on_a_cluster(served):
    study = served.study('methods = "2sls"\nreps = 5\n[specifications.all]\n[specifications.few]\ninstruments = "z_0"')
    shifted = {"shares": "s_*", "reps": 2}
    data = pd.read_csv(served.folder / "data.csv")
    data.join(data.filter(like="x_").clip(0).add_prefix("s_")).to_csv(served.folder / "data.csv", index=False)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=1, processes=False, protocol="tcp://", **options) as cluster:
        found = run_audit(study, {"dask": cluster.scheduler_address})
        by_shares = run_audit(study, {"dask": cluster.scheduler_address, "out": served.folder / "s"} | shifted, "all")
    assert by_shares.replications.equals(in_process(served, methods="2sls", **shifted).replications)
    assert served.entries("inputs")
    assert found["all"].replications.equals(in_process(served, methods="2sls", reps=5).replications)
    assert found["few"].table.length["2sls"] > found["all"].table.length["2sls"]
    assert (served.folder / "out/few/audit.html").exists()
    assert run_audit(study, specification="few").fits["computed"] == 0
    with pytest.raises(hdiv.InputError, match="specification must be one of all, few"):
        run_audit(study, specification="none")


def test_a_mistake_needs_no_server(user):
    assert "Did you mean 'ujive'" in user.run("audit", user.study(), "--methods", "2sls,jive", status=2)
