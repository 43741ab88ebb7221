"""Caches on S3 (moto, on loopback), behind passwords, and read-only."""

import os
import shutil
import stat
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hdiv
from hdiv.flows import run_study
from hdiv.flows.cli.upkeep import info, prune
from hdiv.pipeline.redaction import masked, scrubbed
from hdiv.pipeline.store import PROBE, FileStore, entries, store_at


@pytest.fixture
def s3(user, monkeypatch):
    """The server's address. This process and the user's both talk to it."""
    import s3fs
    from moto.s3.models import s3_backends
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    user.environment |= use_s3(monkeypatch, server.get_host_and_port()[1])
    yield user.environment["AWS_ENDPOINT_URL"]
    server.stop()
    s3_backends.reset()
    s3fs.S3FileSystem.clear_instance_cache()


def use_s3(monkeypatch, port):
    import s3fs

    variables = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    s3fs.S3FileSystem.clear_instance_cache()
    return variables


@pytest.mark.long_drill
def test_a_local_cluster_with_its_store_on_s3(served, s3, capsys):
    with pytest.raises(hdiv.InputError, match="no bucket or folder 'bucket'"):
        prune(max_size="0", dry_run=True, cache="s3://bucket/cache")
    assert store_at("s3://bucket/cache").call(lambda filesystem: filesystem.ls("", refresh=True)) == []
    found = run_study(served.study('method = "2sls"\ncache = "s3://bucket/cache"'), {"dask": "local", "n_jobs": 1})
    assert found.params["d"] == served.fit(method="2sls").params["d"]
    info("s3://bucket/cache")
    assert "least_squares" in capsys.readouterr().out
    prune(max_size="0", cache="s3://bucket/cache")
    assert entries(store_at("s3://bucket/cache", create=False)) == []
    with pytest.raises(hdiv.InputError) as refused:
        store_at("s3://key:hunter2/xyzzy@bucket/cache")
    assert "hunter2" not in str(refused.value)


@pytest.mark.long_drill
def test_a_lost_object_store_ends_the_run(served, s3, relay, monkeypatch):
    def put_and_die(store, stage, key, arrays):
        put(store, stage, key, arrays)
        if stage != PROBE:
            server.die()

    put = FileStore.put
    server = relay(s3)
    monkeypatch.setenv("AWS_ENDPOINT_URL", server.url)
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    monkeypatch.setattr(FileStore, "put", put_and_die)
    with pytest.raises(OSError, match="Cannot use the cache 's3://lost/cache': Could not connect"):
        run_study(served.study('method = "2sls"\nn_jobs = 1\ncache = "s3://lost/cache"'))


@pytest.fixture
def one_prefix(monkeypatch):
    """S3 as it answers a user whose policy names only bucket/mine/*."""
    import s3fs
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug import Request, Response
    from werkzeug.serving import make_server

    moto = DomainDispatcherApplication(create_backend_app)
    Response.from_app(moto, Request.from_values("/bucket", method="PUT").environ)

    @Request.application
    def guarded(request):
        is_listing = request.path == "/bucket" and request.args.get("prefix", "").startswith("mine/")
        if is_listing or request.path.startswith("/bucket/mine/"):
            answer = Response.from_app(moto, request.environ)
            if answer.status_code != 404:
                return answer
        return Response("<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>", 403)

    server = make_server("127.0.0.1", 0, guarded)
    threading.Thread(target=server.serve_forever).start()
    use_s3(monkeypatch, server.port)
    yield
    server.shutdown()
    s3fs.S3FileSystem.clear_instance_cache()


def test_rights_to_one_prefix_are_enough(user, one_prefix, capsys):
    for cache in ("s3://bucket/mine", "s3://bucket/mine/deeper"):
        info(cache)
        user.fit(method="2sls", cache=cache)
        assert user.fit(method="2sls", cache=cache).stages["least_squares"] == {"computed": 0, "cached": 1}
        info(cache)
        assert "least_squares" in capsys.readouterr().out
        prune(max_size="0", cache=cache)
        assert entries(store_at(cache, create=False)) == []
    with pytest.raises(hdiv.InputError, match=r"'s3://bucket/theirs'.*credentials"):
        user.fit(method="2sls", cache="s3://bucket/theirs")


def test_a_password_is_neither_stored_nor_printed(served, capsys):
    study = served.study('method = "2sls"')
    works = "memory://me:hunter2@host/cache"
    run_study(study, {"cache": works})
    info(works)
    info(works, json=True)
    with pytest.raises(hdiv.InputError, match=r"ftp://me:\*\*\*@127") as refused:
        run_study(study, {"cache": f"ftp://me:hunter2@127.0.0.1:{served.free_port()}/cache"})
    assert served.flow_runs()[0]["parameters"]["overrides"] == {"cache": "memory://me:***@host/cache"}
    assert "hunter2" not in str(refused.getrepr(style="native")).replace("me:hunter2@127.0.0.1:{", "")
    assert "hunter2" not in "".join(capsys.readouterr())
    stored = [*Path(served.environment["PREFECT_HOME"]).rglob("*"), *served.folder.rglob("*")]
    assert [path for path in stored if path.is_file() and b"hunter2" in path.read_bytes()] == []


@given(st.text("QZ7@/:#?%& ", min_size=1).map("Q{}Z".format))
def test_any_password_is_masked(password):
    url = f"simplecache::sftp://me:{password}@host:22/cache"
    assert masked(url) == "simplecache::sftp://me:***@host:22/cache"
    assert not {"Q", "Z"} & set(scrubbed(f"no host 'me:{password.partition('/')[0]}' in {url}", url))


def test_only_secrets_are_masked():
    assert masked("abfs://box@account/a?sv=1&sig=abc") == "abfs://box@account/a?sv=1&sig=***"
    for harmless in ("s3://bucket/a:b", "tcp://host:8786", "/home/a:b@c"):
        assert masked(harmless) == harmless


def test_a_warm_read_only_cache_serves(served):
    # Root writes anywhere, unless it gives that right up.
    as_a_user = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if os.geteuid() == 0 else []
    if as_a_user and not shutil.which("setpriv"):
        pytest.skip("root ignores permissions")
    cache = served.folder / "artifacts" / "cache"
    served.fit(method="paper", splits=3, cache=cache)
    before = sorted(cache.rglob("*"))
    for path in (cache, *before):
        path.chmod(0o555)
    process = served.start("run", served.study('method = "paper"\nsplits = 4'), under=as_a_user)
    said = served.last_words(process, status=0)
    assert "read-only" in said
    assert "%) came from the cache" in said
    assert hdiv.load(served.folder / "out").stages["theta"] == {"computed": 1, "cached": 3}
    assert hdiv.load(served.folder / "out").params["d"] == served.fit(method="paper", splits=4).params["d"]
    assert sorted(cache.rglob("*")) == before


@pytest.mark.parametrize("is_there", [False, True])
def test_a_cache_is_private_until_it_is_shared(user, is_there):
    def modes():
        return {stat.S_IMODE(path.stat().st_mode) for path in (cache / "v1", *(cache / "v1").rglob("*"))}

    cache = user.folder / "cache"
    mask = os.umask(0o002)
    try:
        if is_there:
            cache.mkdir()
        user.fit(method="2sls", cache=cache)
        assert modes() == {0o700, 0o600}
        assert stat.S_IMODE(cache.stat().st_mode) == (0o775 if is_there else 0o700)
        shutil.rmtree(cache / "v1")
        (cache / "shared").touch()
        user.fit(method="2sls", cache=cache)
        assert modes() == {0o775, 0o664}
    finally:
        os.umask(mask)


def test_what_a_killed_write_left_in_the_cache_is_cleared_away(tmp_path):
    killed = f"""
import os, sys, numpy
from hdiv.pipeline.store import store_at
os.replace = lambda *paths: os._exit(9)
store_at({str(tmp_path)!r}).put("stage", sys.argv[1] * 64, {{"a": numpy.zeros(1)}})
"""
    for digit in "012":
        assert subprocess.run([sys.executable, "-c", killed, digit], check=False).returncode == 9
    _, old, perhaps_live = sorted(tmp_path.rglob("*.tmp"))
    os.utime(old, (0, time.time() - 7200))
    store_at(tmp_path).put("stage", "0" * 64, {"a": np.zeros(1)})
    assert list(tmp_path.rglob("*.tmp")) == [perhaps_live]


def test_pruning_sees_stages_with_digits_in_their_names(tmp_path):
    store = store_at(tmp_path)
    store.put("stage_2sls", "0" * 64, {"a": np.zeros(1)})
    assert [entry.stage for entry in entries(store)] == ["stage_2sls"]
    prune(max_size="0", cache=str(tmp_path))
    assert not store.has("stage_2sls", "0" * 64)


@pytest.mark.parametrize(
    ("flags", "left"),
    [({"older_than": "2d"}, "ab"), ({"max_size": "12kB"}, "a"), ({"max_size": "0", "dry_run": True}, "abc")],
)
def test_pruning_goes_by_last_use(tmp_path, flags, left):
    store = store_at(tmp_path)
    for letter, days in {"a": 0, "b": 1, "c": 3}.items():
        store.put("stage", letter * 64, {"values": np.zeros(1000)})
        used = time.time() - days * 86_400
        os.utime(tmp_path / "v1" / "stage" / f"{letter * 64}.arrow", (used, used))
    prune(cache=str(tmp_path), **flags)
    assert "".join(letter for letter in "abc" if store.has("stage", letter * 64)) == left
