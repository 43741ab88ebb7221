import re
from pathlib import Path

import pytest

from hdiv.study.study_file import read_study

ROOT = Path(__file__).parents[1]
PAGES_THAT_RUN = [
    "tutorial",
    "simulations",
    "curves",
    "inference",
    "tables",
    "cars",
    "first-stage",
    "weak-instruments",
    "audit",
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", ["README.md", *(f"docs/{name}.md" for name in PAGES_THAT_RUN)])
def test_the_python_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    assert "refit" in capsys.readouterr().out


@pytest.mark.parametrize("page", ["README.md", "docs/pipelines.md"])
def test_the_study_files_are_valid(page, tmp_path):
    (tmp_path / "study.toml").write_text("\n".join(blocks(page, "toml") + blocks("docs/tables.md", "toml")))
    assert {asked.spec.outcome for asked in read_study(tmp_path / "study.toml").specifications.values()} == {"y"}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    links = [
        (page.parent / path if path else page, anchor)
        for page in pages
        for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8"))
    ]
    assert links
    assert {path.name for path, _ in links if not path.exists()} == set()
    assert [(path.name, anchor) for path, anchor in links if anchor and anchor not in anchors(path)] == []
