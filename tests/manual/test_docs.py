import inspect
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import rhqr_dask as rq
from rhqr_dask._cli.main import main
from tests.matrices import normal
from tests.probes import stored

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert names.keys() & {"rq", "dense"}


def test_the_commands_run(shared_client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored(normal(1500, 6), "W.zarr", (500, 6))
    np.save("b.npy", np.ones(1500))
    (lines,) = blocks(ROOT / "docs/cli.md", "sh")
    for _, *words in map(shlex.split, lines.splitlines()):
        assert main(words + ["--scheduler", shared_client.scheduler.address] * (words[0] != "plan")) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_reference_gives_every_public_signature():
    text = (ROOT / "docs/api.md").read_text()
    text = text.replace("**sketching)", 'sketch="sparse", sketch_size=None, seed=0)')
    public = {name: getattr(module, name) for module in (rq, rq.dense) for name in module.__all__}
    for name, value in (public | {name: getattr(rq.qr([[1]]), name) for name in ("to_zarr", "diagnostics")}).items():
        if inspect.isclass(value):
            assert f"`{name}`" in text
        elif callable(value):
            documented = inspect.signature(eval(f"lambda {re.search(rf'`{name}[(](.*?)[)]`', text)[1]}: None"))
            defaults = [
                {p.name: p.default for p in s.parameters.values()} for s in (documented, inspect.signature(value))
            ]
            assert defaults[0] == defaults[1], name
