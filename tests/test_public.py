"""Every type that a public call returns is exported, and every public argument is in its docstring."""

import inspect
import re

import numpy as np
import pytest

import rhqr_dask as rq
from rhqr_dask import estimators
from tests.matrices import normal

W = normal(300, 4)


def test_every_result_has_a_public_type():
    summary = rq.summarize(W, W[:, 0])
    lazy = [rq.qr(W), rq.householder(W), rq.pivoted_qr(W), rq.svd(W), rq.lstsq(W, W[:, 0])]
    results = [*lazy, *(result.compute() for result in lazy), lazy[0].diagnostics(), rq.plan(W), summary]
    results += [
        summary.regress(),
        rq.pca(W),
        rq.pca(W, 1, method="iterative").convergence,
        rq.arnoldi(np.eye(4), W[0], 1),
    ]
    exported = {getattr(rq, name) for name in rq.__all__ if inspect.isclass(getattr(rq, name))}
    assert {type(result) for result in results} == exported


def public_callables():
    for module in (rq, rq.dense, estimators):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isfunction(value) or module is estimators:
                yield pytest.param(value, id=name)
            for member, method in inspect.getmembers(value, inspect.isfunction) if inspect.isclass(value) else ():
                if not member.startswith("_") and inspect.unwrap(method).__code__.co_filename.startswith(
                    rq.__path__[0]
                ):
                    yield pytest.param(method, id=f"{name}.{member}")


@pytest.mark.parametrize("function", list(public_callables()))
def test_every_argument_is_in_the_docstring(function):
    text = function.__doc__.split("Examples\n")[0]
    assert [
        name
        for name in inspect.signature(function).parameters
        if name != "self" and not re.search(rf"\b{name}\b", text)
    ] == []


def test_no_html_lets_jupyter_take_dollar_signs_for_mathematics():
    table = pytest.importorskip("pandas").DataFrame(W, columns=["$a", "b$", "$c$", "y"])
    summary = rq.summarize(table, "y")
    assert "$a" in summary._repr_html_()
    f = rq.qr(W)
    for result in (summary, summary.regress(), summary.pca(), f, f.diagnostics(), rq.householder(W), rq.plan(W)):
        assert result._repr_html_().startswith('<div class="tex2jax_ignore mathjax_ignore">')


@pytest.mark.parametrize(
    "solver", [rq.qr, rq.svd, rq.plan, rq.householder, rq.pivoted_qr, lambda A, **o: rq.lstsq(A, A, **o)]
)
def test_a_warning_points_at_the_users_line(solver):
    with pytest.warns(UserWarning, match="may exceed 4") as caught:
        solver(W, sketch_size=20)
    assert caught[0].filename == __file__
