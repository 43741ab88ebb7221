"""The docs' examples run, the numbers in the docs are those that hdiv gives or has published, and links resolve."""

import json
import re
import runpy
from contextlib import nullcontext
from pathlib import Path

import pandas as pd
import pytest

from hdiv.study.running import run_and_save
from hdiv.study.study_file import read_study

ROOT = Path(__file__).parents[1]
PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
# test_judge_study.py checks the first, and tests/flows runs the second's example. The third has only sketches.
RUN_ELSEWHERE = {"judges", "pipelines", "architecture"}

# Each is an f-string that its page must contain. It sees the variables of the page's examples, and `published`.
QUOTES = {
    "README": [
        "{len(cars):,} cars, {len(result.controls)} controls and {len(result.instruments)} instruments",
        "On {len(refit)} simulated designs",
        "{100 * refit.coverage.min():g}% to {100 * refit.coverage.max():g}% of the time",
        "as little as {100 * calibration_paper.coverage.min():g}%",
        "examiner dummies takes {row(speed_dummies, 'Patent.*the default').detail.split()[0]} s",
        "by 200 columns {row(speed_large, 'A default fit of 1,000,000').detail.split()[0]} s",
    ],
    "tutorial": [
        "explained {main['sensitivity']['robustness_value']:.1%} of",
        "runs from {main['direct_effect']['intervals']['educ'][0]:.3f} to",
        "between {main['influence']['educ']['least']:.3f} and {main['influence']['educ']['most']:.3f}",
        "test scores (p = {main['balance']['educ']['KWW']['p_value']:.3f})",
        "the {result.nobs:,} models and years",
        "{len(result.controls)} controls and {len(result.instruments)} instruments",
        "they are `{'` and `'.join(warning.code for warning in result.warnings)}`",
    ],
    "calibration": [
        "covers {shares(hard_designs, 'Coverage').min():.3f} to {shares(hard_designs, 'Coverage').max():.3f}",
        "is {controls.min():.3f} to {controls.max():.3f}, in {calibration_controls.reps.max()} samples",
        "is {refit.length.wide} long, against {refit.selected_length.wide}",
        "covers {refit.selected_coverage.faint_wide} on `faint_wide`",
        "only {refit.dense_controls.faint_wide:.1%} of samples, and {refit.selected_coverage.diffuse_wide:.3f} on",
        "(`{refit.coverage.idxmin()}`) give its lowest coverage",
        "set is {refit.set_length.few_clusters} long, against the interval's {refit.length.few_clusters}",
        "`few_terms` warned in {row(curves, 'The sharp bend').detail.split('`few_terms` in ')[1].split(';')[0]}",
        "each of {len(audited)} pairs",
        "The {(fails == 0).sum()} pairs whose true coverage is {audited[fails == 0].min():.3f} or more never failed",
        "other {(fails > 0).sum()}, whose coverage is {audited[fails > 0].max():.3f} or less, {(fails == 10).sum()}",
        "at most {dependent.joint_rejections.max():.1%} of the time",
        "sets cover {dependent.set_coverage.min():.3f} to {dependent.set_coverage.max():.3f}",
        "is {longer.months_independent:.0%} to {longer.towns_independent:.0%} longer",
        "(`units_alone`) it is {longer.units_alone:.0%}",
        "in {warned('Due: `months`$'):.0%} of the samples of `months`",
        "at most {warned('Not due: (?!`(months|days|towns|common_shocks|persistent_units)`$)'):.1%} where",
        "in {warned('Due: `year_effects`'):.0%} of `year_effects` and {warned('Due: `towns_many'):.0%} of",
        "in {warned('Due: random'):.0%} of random walks, but in only {warned('Due: `towns` with'):.0%} of",
        "failed in {dependent_fails[::2].sum()} of 60 audits, and the rules by name in {dependent_fails[1::2].sum()}",
        "200 rows, {row(audit, '`faint_wide`, refit, selecting').measured}",
    ],
    "speed": ["In {(speed_tenfold.measured.str[:-1].astype(float) <= 15).sum()} of {len(speed_tenfold)} cases"],
    "replication": [
        "baseline model has {len(result.controls)} controls and {len(result.instruments)} instruments",
        "the other {cars.firm.nunique() - 1} firms",
        "For the {(cars.groupby(['market', 'firm']).size() == 2).sum() * 2} cars whose firm",
        "all {len(cells('1-5'))} cells",
        "has {paper_tables.reps.max()} replications",
        "| 1 | Differs in {differing('1')} cells",
        "| 2 | **Differs in {differing('2')}**",
        "| 3 and 4 | Differs in {differing('34')} |",
        "| 5 | **Differs in {differing('5')}**",
        "by up to {max(gap('1', 'coverage_nonzero'), gap('1', 'coverage_zero')):.3f}",
        "up to {gap('34', 'coverage_zero'):.3f} less often",
        "they are {cells('1').length.min():.2f} to {cells('1').length.max():.2f}",
    ],
}


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text_of(page), re.DOTALL)


def flowed(text):
    return " ".join(text.split())


@pytest.fixture(scope="module")
def published():
    """Each CSV file of artifacts/published by its name, and shorthands for the quotes."""
    tables = {path.stem: pd.read_csv(path) for path in ROOT.glob("artifacts/published/*.csv")}
    audits = tables["audit"][tables["audit"].measured.str.startswith("fails")]

    def cells(numbers):
        return tables["paper_tables"][tables["paper_tables"].design.str.match(f"table[{numbers}]/")]

    def shares(table, work):
        return table.measured[table.work.str.match(work)].str.split().str[0].astype(float)

    dependent = tables["calibration_dependent"].set_index("design")
    return tables | {
        "dependent": dependent,
        "longer": dependent.length / dependent.robust_length - 1,
        "warned": lambda work: shares(tables["dependence_warnings"], work).max(),
        "dependent_fails": tables["audit_dependent"].measured.str.split().str[2].astype(int),
        "refit": tables["calibration_refit"].set_index("design"),
        "controls": tables["calibration_controls"][["coverage_nonzero", "coverage_zero"]].stack(),
        "audited": audits.detail.str.split().str[2].astype(float),
        "fails": audits.measured.str.split().str[2].astype(int),
        "row": lambda table, work: table[table.work.str.match(work)].iloc[0],
        "shares": shares,
        "cells": cells,
        "differing": lambda numbers: f"{(cells(numbers).coverage_gap.abs() > 3).sum()} of {len(cells(numbers))}",
        "gap": lambda numbers, name: (cells(numbers)[name] - cells(numbers)[f"{name}_published"]).abs().max(),
    }


@pytest.mark.parametrize("page", sorted({*PAGES, *QUOTES} - RUN_ELSEWHERE))
def test_a_page_shows_what_its_examples_give(page, published, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), variables := {})
    if page == "tutorial":
        Path("card.toml").write_text(*blocks(page, "toml"), encoding="utf-8")
        print(run_and_save(read_study("card.toml"), "card", lambda *_: nullcontext(lambda each, _: each.run(1))))
        variables["main"] = json.loads(Path("paper/main/result.json").read_text(encoding="utf-8"))
    printed = flowed(capsys.readouterr().out)
    for shown in blocks(page, "text"):
        for piece in shown.split("\n...\n"):
            assert flowed(piece) in printed
    quotes = [eval(f"f{quote!r}", published | variables) for quote in QUOTES.get(page, [])]
    assert [quote for quote in quotes if quote not in flowed(text_of(page))] == []


def test_the_tables_of_figures_are_those_published(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    filled = runpy.run_module("benchmarks.pages")["filled"]
    marked = [page for page in PAGES if "<!-- end -->" in text_of(page)]
    assert marked
    for page in marked:
        assert filled(text_of(page)) == text_of(page), "Run python -m benchmarks.pages."


@pytest.mark.parametrize("page", ["README", "pipelines"])
def test_the_study_files_are_valid(page, tmp_path):
    (tmp_path / "study.toml").write_text("\n".join(blocks(page, "toml") + blocks("tables", "toml")))
    assert {asked.spec.outcome for asked in read_study(tmp_path / "study.toml").specifications.values()} == {"y"}


def resolves(path, anchor):
    if not path.exists() or not anchor:
        return path.exists()
    prose = re.sub(r"```.*?```", "", path.read_text(encoding="utf-8"), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return anchor in {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    links = [
        (page, path, anchor)
        for page in [*PAGES.values(), ROOT / "CHANGELOG.md", ROOT / "artifacts" / "published" / "README.md"]
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    ]
    assert links
    broken = [(page.name, path, at) for page, path, at in links if not resolves(page.parent / (path or page.name), at)]
    assert broken == []


def test_the_source_names_pages_that_exist():
    folders = ["hdiv", "flows", "tasks", "benchmarks", "tests", "examples"]
    files = [path for folder in folders for kind in ("py", "toml") for path in ROOT.glob(f"{folder}/**/*.{kind}")]
    named = [
        (file.name, page, anchor)
        for file in [*files, ROOT / "Makefile", ROOT / "pyproject.toml"]
        for page, anchor in re.findall(r"\b(docs/[\w-]+\.md)(?:#([\w-]+))?", file.read_text(encoding="utf-8"))
    ]
    assert named
    assert [(file, page, anchor) for file, page, anchor in named if not resolves(ROOT / page, anchor)] == []
