import re
from pathlib import Path

import pytest

from hdiv.flows.study_file import read_study

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md", "docs/simulations.md"])
def test_the_python_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    assert re.search(r"(method:|\|) refit", capsys.readouterr().out)


@pytest.mark.parametrize("page", ["README.md", "docs/pipelines.md"])
def test_the_study_files_are_valid(page, tmp_path):
    (tmp_path / "study.toml").write_text(*blocks(page, "toml"))
    assert "paper" in [asked.spec.method for asked in read_study(tmp_path / "study.toml").specifications.values()]


def test_links_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    links = [p.parent / link for p in pages for link in re.findall(r"\]\(([\w./]+)[#)]", p.read_text(encoding="utf-8"))]
    assert links
    assert [link for link in links if not link.exists()] == []
