import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask
import numpy as np
import pytest
import zarr

import rhqr_dask as rq
from rhqr_dask._cli.main import main
from tests.checks import assert_promises
from tests.matrices import normal

W = normal(1500, 6)


def command(*args, **options):
    return subprocess.run([sys.executable, "-m", "rhqr_dask", *args], capture_output=True, text=True, **options)


def test_the_demo_on_its_own_cluster():
    done = command("demo", "--rows", "20000", "--columns", "40", check=True)
    figures = dict(re.findall(r"^(.+?)  +([\d.e-]+)", done.stdout, re.MULTILINE))
    assert float(figures["time"]) > 0 and 1 < float(figures["cond(Q)"]) <= 4
    assert float(figures["backward error"]) <= 100 * np.finfo(float).eps
    assert "write Q: 100%" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.slow
def test_a_mistake_on_its_own_cluster_gives_one_message(tmp_path):
    np.save(tmp_path / "W.npy", np.where(W > 3, np.nan, W))
    done = command("qr", "W.npy", "out", "--workers", "1", cwd=tmp_path)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert done.stderr.count("has a NaN at row") == 1


def test_qr_then_verify(run):
    options = "--basis orthonormal --method tsqr --chunk-rows 400 --out-chunks 100 --out-shards 200 --compressor zstd"
    code, out, err = run(f"qr W.zarr out {options}")
    assert code == 0 and "wrote  out" in out and "read 1 of W: 100%" in err
    assert_promises(W, rq.open_zarr("out"))
    assert zarr.open_array("out/Q").shards == (200, 6)
    code, out, _ = run("verify W.zarr out")
    assert code == 0 and out.count(" ok") == 3
    assert [run(f"qr W.zarr out {options} {flag}")[0] for flag in ("", "--resume", "--resume --seed 1")] == [1, 0, 1]
    zarr.open_array("out/Q")[700, 2] += 1e-9
    code, out, _ = run("verify W.zarr out")
    assert code == 1 and "Q/c/3/0 is missing or damaged: FAILED" in out
    assert run("verify out")[0] == 1
    Path("out/Q/c/3/0").unlink()
    assert [run(line)[0] for line in (f"qr W.zarr out {options} --resume", "verify out")] == [0, 0]
    np.save("other.npy", W + 1e-9)
    code, out, _ = run("verify other.npy out")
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


@pytest.mark.parametrize("line", ["qr W.zarr out", "svd W.zarr out", "lstsq W.zarr b.npy out"])
def test_every_output_is_version_3_and_can_be_verified_and_resumed(run, line):
    with zarr.config.set({"default_zarr_format": 2}):
        assert [run(line)[0], run(f"{line} --resume")[0], run("verify out")[0]] == [0, 0, 0]
    assert not list(Path("out").rglob(".z*"))


@pytest.mark.parametrize("line", ["plan W.zarr", "qr W.zarr out", "svd W.zarr", "lstsq W.zarr b.npy out"])
def test_absent_chunks_are_reported(run, line):
    Path("W.zarr/c/1/0").unlink()
    code, _, err = run(line)
    assert code == 0 and err.count("warning: 1 of the 3 chunks") == 1 and "fill value 0.0" in err


@pytest.mark.parametrize(
    ("place", "name"),
    [("local", "qr"), ("local", "lstsq"), pytest.param("s3", "svd", marks=pytest.mark.slow)],
    indirect=["place"],
)
def test_an_output_name_is_never_a_pattern(run, place, name):
    place.write("run1/thesis", b"years of work")
    options = f"--storage-options {json.dumps(place.options['storage_options'] or {}, separators=(',', ':'))}"
    line = f"{name} W.zarr {'b.npy' * (name == 'lstsq')} {place / 'run[1]'} {options}"
    assert [run(line)[0], run(f"{line} --overwrite")[0]] == [0, 0]
    assert place.read("run1/thesis") == b"years of work"


def _started(tmp_path, *args):
    """A command that has begun a job of some minutes."""
    zarr.create_array(tmp_path / "W", shape=(2**28, 64), chunks=(2**14, 64), dtype="f8", fill_value=1)
    with (tmp_path / "err").open("w") as err:
        words = [sys.executable, "-m", "rhqr_dask", *args]
        process = subprocess.Popen(words, cwd=tmp_path, stderr=err, start_new_session=True, preexec_fn=_default_sigint)
    while "0% of" not in (tmp_path / "err").read_text() and process.poll() is None:
        time.sleep(0.1)
    return process


def _default_sigint():
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def _messages(tmp_path):
    lines = (tmp_path / "err").read_text().splitlines()
    return [line for line in lines if "% of" not in line and "warning:" not in line]


@pytest.mark.parametrize("args", [("qr", "W", "out"), ("svd", "W")])
@pytest.mark.grid
def test_ctrl_c_prints_one_message(args, tmp_path):
    process = _started(tmp_path, *args, "--workers", "1")
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait(60) == 130
    assert _messages(tmp_path) == ["rhqr-dask: interrupted." + " Add --resume to go on." * ("out" in args)]


@pytest.mark.parametrize("args", [("qr", "W", "out"), ("svd", "W")])
@pytest.mark.slow
def test_a_lost_scheduler_prints_one_message(args, tmp_path):
    words = [sys.executable, "-m", "distributed.cli.dask_scheduler", "--host", "127.0.0.1", "--port", "0"]
    words += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", tmp_path / "file"]
    with subprocess.Popen(words, stderr=subprocess.DEVNULL) as scheduler:
        try:
            while not (tmp_path / "file").exists() or not (tmp_path / "file").read_text().endswith("}"):
                time.sleep(0.1)
            process = _started(tmp_path, *args, "--scheduler", json.loads((tmp_path / "file").read_text())["address"])
        finally:
            scheduler.kill()
    assert process.wait(90) == 1
    _, message = _messages(tmp_path)
    assert message.startswith("rhqr-dask: error: The scheduler went away.")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--solver svd -k 2 --method iterative", "block Krylov"),
        ("--solver svd --method exact", "for s alone"),
        ("--solver lstsq -b b.npy --method sketched", "method='sketched' was given"),
        ("--solver lstsq -b b.npy --method exact", "for rank and s alone"),
        ("--method tsqr", "method='tsqr' was given"),
    ],
)
def test_plan_takes_the_methods_of_every_solver(run, options, words):
    code, out, _ = run(f"plan W.zarr {options}")
    assert code == 0 and words in out


def test_plan_refuses_the_method_of_another_solver(run):
    code, _, err = run("plan W.zarr --method iterative")
    assert code == 1 and "'reconstruct', 'tsqr', 'block'" in err


@pytest.mark.parametrize("depth", [1, 3])
@pytest.mark.parametrize("first", [KeyboardInterrupt, OSError])
def test_a_clean_up_that_fails_after_ctrl_c_does_not_hide_it(run, monkeypatch, first, depth):
    def plan(*args, left=depth, **options):
        if not left:
            raise first
        try:
            plan(left=left - 1)
        finally:
            raise KeyError(left)

    monkeypatch.setattr(rq, "plan", plan)
    failed = (1, "", f"rhqr-dask: error: KeyError: {depth} (--traceback shows where)\n")
    assert run("plan W.zarr") == ((130, "", "rhqr-dask: interrupted.\n") if first is KeyboardInterrupt else failed)


def test_a_ctrl_c_that_arrives_in_a_finalizer_is_not_lost(run, monkeypatch):
    class Interrupted:
        def __del__(self):
            raise KeyboardInterrupt

    def plan(*args, **options):
        Interrupted()
        for _ in range(3000):
            time.sleep(0.01)

    monkeypatch.setattr(rq, "plan", plan)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    try:
        assert run("plan W.zarr") == (130, "", "rhqr-dask: interrupted.\n")
    finally:
        signal.signal(signal.SIGINT, handler)
