import re

import numpy as np

import rhqr_dask as rq
from tests.matrices import normal
from tests.store.verifying import assert_measured, defeating


def test_qr_and_verify_print_the_stored_figures(run):
    assert "Stored with" not in run("qr W.zarr plain")[1] + run("verify plain")[1]
    code, out, _ = run("qr W.zarr out --basis orthonormal --verify")
    f = rq.open_zarr("out")
    assert_measured(normal(1500, 6), f)
    table = f"Stored with the result:\n{f.measured}\n"
    assert code == 0 and out.endswith(table) and out.count(" ok") == 3
    for line in ("qr W.zarr out --basis orthonormal --resume", "verify out"):
        code, out, _ = run(line)
        assert code == 0 and out.endswith(table)


def test_the_advice_after_a_broken_promise_works(run):
    np.save("V.npy", V := defeating(1200, 6, 1200, seed=3))
    line = "qr V.npy out --seed 3 --resume"
    for attempt in (f"{line} --verify", line, "verify out"):
        code, out, err = run(attempt)
        assert code == 1 and not out and "breaks a promise" in err and "cond is" in err and "Traceback" not in err
    flags = re.search(r"add (--seed 4 .*) to the command", err)[1]
    assert run(f"{line} {flags}")[0] == 0
    assert_measured(V, rq.open_zarr("out"))
