"""The manual: its Python runs, its commands are the product's, and its links lead somewhere."""

import itertools
import re
import runpy
import shlex
import shutil
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest
import typer
from markdown_it import MarkdownIt

import tsjax
from tsjax.cli import app, running

pytestmark = [pytest.mark.compile_bound, pytest.mark.filterwarnings("ignore::tsjax.FitWarning")]

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): MarkdownIt().enable("table").parse(path.read_text("utf-8"))
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
COMMANDS = typer.main.get_command(app).commands
# The pages whose examples compile fits of their own.
SLOW = {
    *("backtests", "bayes", "extending", "filters", "gmm", "indirect", "jax", "jsz", "real"),
    *("report", "results", "shadow", "studies", "tutorial-jax"),
}


def blocks(page, language):
    return [token for token in PAGES[page] if token.type == "fence" and token.info == language]


def spans(page, *kinds):
    return [span for token in PAGES[page] for span in token.children or () if span.type in kinds]


def commands(page, *program):
    """The arguments of each use of a program: in a shell block, or in the text with a file."""
    shell = "".join(block.content for block in blocks(page, "sh")).replace("\\\n", " ")
    quoted = [span.content for span in spans(page, "code_inline")]
    lines = [*shell.splitlines(), *(text for text in quoted if re.search(r"\.(csv|py)\b", text))]
    start = " ".join(program) + " "
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith(start)]


def pages(having):
    return [page for page in PAGES if having(page)]


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Work in an empty folder. This fills the file that a command reads with made-up yields."""
    monkeypatch.chdir(tmp_path)
    years, rng = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10]), np.random.default_rng(0)
    curves = rng.normal(0, 1e-3, (240, 3)).cumsum(axis=0) @ np.exp(-np.outer([0, 0.2, 1], years))
    dates = pd.date_range("1985", periods=240, freq="ME")
    frame = pd.DataFrame(0.08 + curves + rng.normal(0, 1e-4, curves.shape), dates, years)

    def write(arguments):
        if (file := Path(arguments[1])).suffix == ".csv":
            file.parent.mkdir(parents=True, exist_ok=True)
            tsjax.write_yields(tsjax.Panel.from_frame(frame).to_frame(), file)
        if arguments[0] == "hjm" and arguments[2].endswith(".csv"):
            (100 * frame[0.5].rename("DTB6")).to_csv(arguments[2], index_label="DATE")
            tsjax.write_yields(tsjax.Panel.from_frame(frame).to_frame().iloc[:, 2:], file)
        for flag, name in itertools.pairwise(arguments):
            if flag == "--surveys":
                Path(name).write_text("date,series,from,to,value\n1990-02-15,3M,1Y,2Y,7.5\n")
            elif flag in ("--macro", "--prices"):
                np.exp(rng.normal(2e-3, 2e-3, 240).cumsum() + 0 * frame[1.0]).rename(
                    Path(name).stem
                ).to_csv(name)
            elif flag == "--real":
                tsjax.write_yields(tsjax.Panel.from_frame(0.7 * frame).to_frame(), name)
            elif flag == "--lower-bound" and Path(name).suffix == ".xlsx":
                Path(name).write_text("date,rate\n1980-01-01,0.5\n")

    return write


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] if Path(page).stem in SLOW else [])
        for page in pages(lambda page: blocks(page, "python"))
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        source = "\n" * (block.map[0] + 1) + block.content  # so that errors give the page's lines
        exec(compile(source, ROOT / page, "exec"), namespace)


@pytest.mark.slow
def test_the_picture_can_be_drawn(tmp_path):
    runpy.run_path(str(ROOT / "docs" / "picture.py"))["draw"](tmp_path / "picture.png")
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


def test_no_block_escapes_the_checks():
    for page, tokens in PAGES.items():
        for block in (token for token in tokens if token.type in ("fence", "code_block")):
            assert block.info in ("python", "sh", "text", "json"), f"{page}:{block.map[0] + 1}"


def test_the_manual_is_short_enough_to_read():
    words = {page: len((ROOT / page).read_text("utf-8").split()) for page in PAGES}
    assert sum(words.values()) <= 36_000, words


def test_only_public_names_are_used():
    for page in PAGES.keys() - {"docs/api.md"}:  # which gives an example of what is not public
        for code in [*blocks(page, "python"), *spans(page, "code_inline")]:
            assert set(re.findall(r"\btsjax\.(\w+)", code.content)) <= set(tsjax.__all__), page


@pytest.mark.parametrize("page", pages(lambda page: commands(page, "tsjax")))
def test_commands_parse(page):
    for name, *arguments in commands(page, "tsjax"):
        COMMANDS[name].make_context(name, arguments)


def test_flags_in_the_text_exist():
    options = [option for command in COMMANDS.values() for option in command.params]
    known = {flag for option in options for flag in (*option.opts, *option.secondary_opts)}
    for page in PAGES.keys() - {"docs/benchmarks.md"}:
        for code in spans(page, "code_inline"):
            if re.match(r"(tsjax [a-z]|--(?!xla))", code.content):
                assert set(re.findall(r"--[a-z-]+", code.content)) <= known, page


@pytest.mark.parametrize("page", pages(lambda page: commands(page, "tsjax", "fit")))
def test_fit_commands_get_as_far_as_the_fit(page, files, run, monkeypatch):
    """So the model and the method take their options, and the one fits the other."""

    def stop(family, panel, estimator, *_):
        assert estimator.objection(family.for_panel(panel)) is None
        raise SystemExit("reached")

    monkeypatch.setattr(running, "run_fit", stop)
    for arguments in commands(page, "tsjax", "fit"):
        files(arguments)
        status, _, errors = run(*arguments)
        assert status == "reached", errors


@pytest.mark.parametrize(
    ("page", "command"),
    [
        ("docs/data.md", "convert"),
        ("docs/acm.md", "fit"),
        pytest.param("README.md", "fit", marks=pytest.mark.slow),
        pytest.param("docs/commands.md", "simulate", marks=pytest.mark.slow),
        pytest.param("docs/hjm.md", "hjm", marks=pytest.mark.slow),
    ],
)
def test_cheap_commands_run(page, command, files, run):
    arguments = commands(page, "tsjax", command)[0]
    files(arguments)
    status, _, errors = run(*arguments)
    assert status == 0, errors
    assert Path(arguments[arguments.index("--out") + 1]).exists()


NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?")


def says(printed, quoted):
    """Whether two lines have the same words, and the same numbers up to their last digit."""
    if NUMBER.sub("#", printed).split() != NUMBER.sub("#", quoted).split():
        return False
    pairs = zip(NUMBER.findall(printed), NUMBER.findall(quoted), strict=True)
    return all(abs(float(a) - float(b)) < 1.5 / 10 ** len(b.partition(".")[2]) for a, b in pairs)


@pytest.mark.slow
def test_the_tutorial_prints_what_it_quotes(real_data, run, tmp_path, monkeypatch):
    """Copies of the publishers' files stand in for `fetch`."""
    page = "docs/tutorial.md"
    monkeypatch.chdir(tmp_path)
    shutil.copy(real_data / "downloads" / "fed_h15_daily.csv", "h15.csv")
    with pd.ExcelWriter("spf.xlsx") as workbook:
        for name in ("tbill", "bill10"):
            sheet = pd.read_excel(real_data / f"surveys/mean_{name}_level.xlsx", engine="calamine")
            sheet.to_excel(workbook, sheet_name=name.upper(), index=False)
    published = pd.read_csv(real_data / "published" / "kim_wright_daily.csv", index_col=0)
    published["THREEFYTP10"].rename_axis("observation_date").to_csv("kim_wright.csv")
    quoted = [block.content for block in blocks(page, "text")]
    path = next(text for text in quoted if text.startswith("date,"))
    Path("path.csv").write_text(path)
    quoted.remove(path)

    printed = []
    for arguments in commands(page, "tsjax"):
        if arguments[0] != "fetch":
            status, output, errors = run(*arguments)
            assert status == 0, errors
            printed += (output + errors).splitlines()
    lines = "".join(quoted).splitlines()
    assert [line for line in lines if not any(says(other, line) for other in printed)] == []


def test_commands_name_scripts_that_exist():
    named = {arguments[0] for page in PAGES for arguments in commands(page, "python")}
    assert [script for script in named if not (ROOT / script).is_file()] == []

    scripts = ROOT.glob("benchmarks/*.py")
    runnable = {f"benchmarks/{path.name}" for path in scripts if "__main__" in path.read_text()}
    assert runnable <= named


def anchors(page):
    """As GitHub makes them."""
    tokens = PAGES[page]
    titles = [tokens[i + 1].content for i, t in enumerate(tokens) if t.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def links(page):
    """Each relative link's file, from the root, and its anchor."""
    for span in spans(page, "link_open", "image"):
        link = urlsplit(span.attrGet("href") or span.attrGet("src"))
        if not link.scheme:
            file = ((ROOT / page).parent / link.path).resolve() if link.path else ROOT / page
            yield file.relative_to(ROOT.resolve()).as_posix(), link.fragment


def test_links_resolve():
    broken = [
        (page, file, anchor)
        for page in PAGES
        for file, anchor in links(page)
        if not (ROOT / file).exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


def test_every_page_is_listed():
    listed = {file for page in ("README.md", "docs/reruns/README.md") for file, _ in links(page)}
    assert set(PAGES) - listed == {"README.md"}
