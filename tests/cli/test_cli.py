import re
import subprocess
import sys

import dask
import numpy as np
import pytest
import zarr

import rhqr_dask as rq
from rhqr_dask._cli.main import main
from tests.checks import assert_promises
from tests.matrices import normal
from tests.probes import stored

W = normal(1500, 6)


@pytest.fixture
def run(shared_client, tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds W.zarr and b.npy; returns its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    stored(W, "W.zarr", (500, 6))
    np.save("b.npy", W @ np.arange(6.0))

    def run(line):
        cluster = (
            [] if line.startswith("plan") or "--scheduler" in line else ["--scheduler", shared_client.scheduler.address]
        )
        return main([*line.split(), *cluster]), *capsys.readouterr()

    return run


def command(*args, **options):
    return subprocess.run([sys.executable, "-m", "rhqr_dask", *args], capture_output=True, text=True, **options)


def test_the_demo_on_its_own_cluster():
    done = command("demo", "--rows", "20000", "--columns", "40", check=True)
    figures = dict(re.findall(r"^(.+?)  +([\d.e-]+)", done.stdout, re.MULTILINE))
    assert float(figures["time"]) > 0 and 1 < float(figures["cond(Q)"]) <= 4
    assert float(figures["backward error"]) <= 100 * np.finfo(float).eps
    assert "100% Completed" in done.stderr and "Traceback" not in done.stderr


def test_a_mistake_on_its_own_cluster_gives_one_message(tmp_path):
    np.save(tmp_path / "W.npy", np.where(W > 3, np.nan, W))
    done = command("qr", "W.npy", "out", "--workers", "1", cwd=tmp_path)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert done.stderr.count("has a NaN at row") == 1


def test_qr_then_verify(run):
    options = "--basis orthonormal --method tsqr --chunk-rows 400 --out-chunks 100 --out-shards 200 --compressor zstd"
    code, out, err = run(f"qr W.zarr out {options}")
    assert code == 0 and "wrote  out" in out and "100% Completed" in err
    assert_promises(W, rq.open_zarr("out"))
    assert zarr.open_array("out/Q").shards == (200, 6)
    code, out, _ = run("verify W.zarr out")
    assert code == 0 and out.count(" ok") == 3
    assert [run(f"qr W.zarr out {options} {flag}")[0] for flag in ("", "--resume", "--resume --seed 1")] == [1, 0, 1]
    zarr.open_array("out/Q")[700, 2] += 1e-9
    code, out, _ = run("verify W.zarr out")
    assert code == 1 and "FAILED" in out
    assert run("qr W.zarr out --overwrite --method block --block-size 4")[0] == run("verify W.zarr out")[0] == 0


def test_plan(run):
    code, out, _ = run("plan W.zarr --basis orthonormal --chunk-rows 100")
    assert code == 0 and "15 chunks" in out and "2 (1 for R alone)" in out
    assert "1 (1 for rank and s alone)" in run("plan W.zarr --solver lstsq -b b.npy")[1]


def test_lstsq(run):
    code, out, _ = run("lstsq W.zarr b.npy")
    printed = np.array(re.search(r"x = \[(.*?)\]", out, re.DOTALL)[1].split(), float)
    np.testing.assert_allclose(printed, np.arange(6), atol=1e-13)
    assert code == 0 and "rank = 6" in out
    assert [run(f"lstsq W.zarr b.npy x.zarr {flag}")[0] for flag in ("", "", "--overwrite")] == [0, 1, 0]
    np.testing.assert_allclose(zarr.open_group("x.zarr")["x"][...], np.arange(6), atol=1e-13)


def test_svd(run):
    assert run("svd W.zarr out --chunk-rows 400")[0] == 0
    U, s, Vh = (zarr.open_group("out")[name][...] for name in ("U", "s", "Vh"))
    np.testing.assert_allclose(U * s @ Vh, W, atol=1e-13)
    np.save("bad.npy", W * np.inf)
    assert run("svd bad.npy out --overwrite")[0] == 1 and zarr.open_group("out").attrs["complete"]
    _, out, _ = run("svd W.zarr -k 2")
    np.testing.assert_allclose(np.array(out.strip("s=[] \n").split(), float), s[:2])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("qr missing out", "does not exist"),
        ("qr b.npy out", "must be 2-D"),
        ("qr W.zarr W.zarr --overwrite", "overlaps the input"),
        ("svd W.zarr . --overwrite", "overlaps the input"),
        ("qr W.zarr b.npy/out", "Not a directory"),
        ("qr W.zarr out --sketch-size 3", "too small"),
        ("qr W.zarr out --workers 2", "Drop them"),
        ("qr W.zarr out --scheduler nonsense://", "No Dask scheduler"),
        ("qr nonsense://W out", "nonsense"),
        ("verify W.zarr W.zarr", "not written by rhqr_dask"),
        ("svd W.zarr -k 7", "too large"),
    ],
)
def test_mistakes(run, line, message):
    code, out, err = run(line)
    assert (code, out) == (1, "") and message in err and "Traceback" not in err
    assert dask.base.get_scheduler() is None


@pytest.mark.parametrize("name", ["qr", "plan", "verify", "lstsq", "svd", "demo"])
def test_help_and_usage(name, capsys):
    for args, code in [([name, "--help"], 0), ([name, "--nonsense"], 2)]:
        with pytest.raises(SystemExit) as stop:
            main(args)
        assert stop.value.code == code
    assert f"usage: rhqr-dask {name}" in capsys.readouterr().out
