"""The tests leave the developer's own Prefect alone, however it is set up."""

import os
import subprocess
import sys

from prefect.settings import get_current_settings, temporary_settings

SHOW_SETTINGS = "from prefect.settings import Settings; print(Settings().to_environment_variables())"


def test_no_setting_of_the_developer_is_seen():
    at_import = get_current_settings()
    with temporary_settings({"PREFECT_DEBUG_MODE": False}) as read_again:
        assert read_again.api.url is None
    in_a_child = subprocess.run([sys.executable, "-c", SHOW_SETTINGS], capture_output=True, text=True, check=True)
    assert "decoy" not in f"{at_import.to_environment_variables()} {in_a_child.stdout}"


def test_that_holds_for_every_source_of_settings(user):
    url = f"http://127.0.0.1:{user.free_port()}/decoy"
    home = user.folder / "decoy"
    home.mkdir()
    (home / "profiles.toml").write_text(f'active = "mine"\n[profiles.mine]\nPREFECT_API_URL = "{url}"\n')
    (user.folder / ".env").write_text(f"PREFECT_API_URL={url}\n")
    (user.folder / "prefect.toml").write_text(f'[server.database]\nconnection_url = "sqlite+aiosqlite:///{home}/db"\n')
    variables = {"PREFECT_HOME": str(home), "PREFECT_PROFILE": "mine", "prefect_api_url": url}
    test = f"{__file__}::{test_no_setting_of_the_developer_is_seen.__name__}"
    run = user.start(test, "-p", "no:cacheprovider", module="pytest", env=os.environ | variables)
    assert "1 passed" in run.communicate(timeout=600)[0]
    assert [path.name for path in home.iterdir()] == ["profiles.toml"]
