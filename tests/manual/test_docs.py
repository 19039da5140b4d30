import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from rhqr_dask._cli.main import main
from tests.matrices import normal
from tests.probes import stored

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NUMBER = re.compile(r"-?\d+(\.\d+|\.(?!\.))?(e[-+]\d+)?")


def name_of(page):
    return str(page.relative_to(ROOT))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def examples(page):
    """Each block of Python, and the block of text that follows it, which is what it prints."""
    pattern = r"^```python\n((?:(?!```).*\n)*)```\n(?:\n```text\n((?:(?!```).*\n)*)```)?"
    return re.findall(pattern, page.read_text(), re.MULTILINE)


def assert_printed(printed, shown):
    """Lines may be wrapped, and "..." stands for what depends on the machine. Numbers agree to 1%, or are rounding."""
    printed, shown = (re.sub(r"\s+", "", text) for text in (NUMBER.sub(r"<\g<0>>", t) for t in (printed, shown)))
    parts = [[re.escape(words) for words in re.split(r"<[-\d.e+]+>", part)] for part in shown.split("...")]
    found = re.fullmatch(".*?".join(r"<([-\d.e+]+)>".join(part) for part in parts), printed)
    assert found, f"{printed}\n{shown}"
    numbers = [float(number) for number in re.findall(r"<([-\d.e+]+)>", shown)]
    assert list(map(float, found.groups())) == pytest.approx(numbers, rel=0.01, abs=1e-14)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name_of)
def test_the_examples_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    assert len(examples(page)) == len(blocks(page, "python"))
    for code, shown in examples(page):
        try:
            exec(compile(code, page.name, "exec"), names)
        except Exception as error:
            if not shown.startswith(type(error).__name__):
                raise
            print(f"{type(error).__name__}: {error}")
        printed = capsys.readouterr().out
        if shown or page.parent.name == "guide":
            assert_printed(printed, shown)
    assert names.keys() & {"rq", "dense", "PCA"}


@pytest.mark.parametrize("printed", ["R^2 is 0.6", "R^2 was 0.5", "R^2 is 0.5 in all", "R^2 is -0.5"])
def test_other_output_is_noticed(printed):
    assert_printed("R^2 is 0.501 on this machine.", "R^2 is\n0.5 on ... machine.")
    with pytest.raises(AssertionError):
        assert_printed(printed, "R^2 is 0.5")


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/guide/*.md")), ids=name_of)
def test_a_guide_starts_with_an_example_and_says_what_can_go_wrong(page):
    code, shown = examples(page)[0]
    assert shown and code in page.read_text().split("\n## ")[0]
    assert "\n## What can go wrong\n" in page.read_text()


def test_the_commands_run(shared_client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored(normal(1500, 6), "W.zarr", (500, 6))
    np.save("b.npy", np.ones(1500))
    (lines,) = blocks(ROOT / "docs/cli.md", "sh")
    for _, *words in map(shlex.split, lines.splitlines()):
        assert main(words + ["--scheduler", shared_client.scheduler.address] * (words[0] != "plan")) == 0


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_readme_lists_every_page():
    assert [page for page in PAGES[1:] if f"({name_of(page)})" not in PAGES[0].read_text()] == []


def test_contributors_are_shown_every_folder():
    text = (ROOT / "docs/contributing.md").read_text()
    folders = [path.parent.relative_to(ROOT / "rhqr_dask") for path in ROOT.glob("rhqr_dask/*/**/__init__.py")]
    assert folders and [folder for folder in folders if f"`{folder}`" not in text] == []
