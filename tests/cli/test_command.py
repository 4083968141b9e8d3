import os
import signal
import subprocess
import sys
import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxtaufe as jt
from jaxtaufe._cli import main, startup
from jaxtaufe._cli.remembered_plan import RememberedPlan
from jaxtaufe._ensemble.choice.plan import Plan
from jaxtaufe._methods.registry import DEFAULT_METHOD, METHODS
from jaxtaufe._model.builtins import T_END

SMALL = "run bimodal-switch --method taufe --dt 0.02 --t-end 1 --points 11 --replicas 16 --seed 3"
COMMAND = [sys.executable, "-m", "jaxtaufe"]


@pytest.fixture
def jaxtaufe(tmp_path, monkeypatch, capsys):
    """Run the command in this process, in an empty folder. Gives (status, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(startup, "_use_cache", lambda: None)

    def call(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return stop.value.code, *capsys.readouterr()

    return call


def own_cache(folder):
    environment = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
    return {**environment, "XDG_CACHE_HOME": str(folder)}


def test_streamed_and_stored_outputs_match_the_library(jaxtaufe, monkeypatch):
    monkeypatch.setattr(sys.modules["jaxtaufe._cli.run"], "_FEW_COUNTS", 0)
    line = f"{SMALL} --set lam=1e4 --set P=700"
    model = jt.load("bimodal-switch").with_params(lam=1e4).with_initial(P=700)
    run = jt.simulate(model, np.linspace(0, 1, 11), 16, 3, "taufe", 0.02)

    status, out, err = jaxtaufe(f"{line} --out streamed.csv --plot streamed.png")
    assert (status, err) == (0, "")
    assert "16 replicas, taufe, dt=0.02, seed 3" in out
    assert f"{run['P'][:, -1].mean():.6g}" in out
    assert jaxtaufe(f"{line} --out run.nc --out stored.csv --plot stored.png")[0] == 0

    for name in ("streamed.csv", "stored.csv"):
        table = pd.read_csv(name)
        assert list(table) == ["time", "M-mean", "M-sd", "P-mean", "P-sd"]
        np.testing.assert_allclose(table["time"], run.times)
        np.testing.assert_allclose(table["P-mean"], run["P"].mean(axis=0), rtol=1e-6)
        np.testing.assert_allclose(table["M-sd"], run["M"].std(axis=0, ddof=1), rtol=1e-5)
    np.testing.assert_array_equal(jt.open_result("run.nc").repeat().counts, run.counts)

    assert np.abs(plt.imread("streamed.png") - plt.imread("stored.png")).mean() < 1e-4
    plt.close("all")


def test_a_printed_seed_repeats_the_run(jaxtaufe):
    line = SMALL.removesuffix(" --seed 3")
    title, *table = jaxtaufe(line)[1].splitlines()
    seed = title.split("seed ")[1].split()[0]
    assert jaxtaufe(f"{line} --seed {seed}")[1].splitlines()[1:] == table


def test_a_chosen_step_is_kept_until_anything_changes(jaxtaufe, tmp_path, monkeypatch):
    pilots = []

    def choose(prospects, method):
        pilots.append(prospects.times)
        return Plan(method, 0.025, None, ("The pilot has doubts.",) * int(prospects.times[-1] == 3))

    def runs_a_pilot(more=""):
        before = len(pilots)
        status, out, err = jaxtaufe(f"{SMALL.replace('--dt 0.02', '')} {more}")
        assert ("has doubts" in err) == (more == "--t-end 3")
        assert (status, "dt=0.025," in out) == (0, True)
        return len(pilots) > before

    monkeypatch.setattr("jaxtaufe._ensemble.choice.plan._with_automatic_step", choose)
    monkeypatch.setattr(startup, "_use_cache", lambda: tmp_path)
    assert runs_a_pilot()
    assert not runs_a_pilot("--seed 4 --replicas 15")
    for change in ("--set lam=6000", "--set P=501", "--points 6", "--t-end 3"):
        assert runs_a_pilot(change)
    assert not runs_a_pilot("--t-end 3")
    for path in tmp_path.glob("*.step"):
        path.write_text("damaged")
    assert runs_a_pilot()


def test_a_kept_step_belongs_to_one_network_and_method(tmp_path):
    def kept(unbinding=1.0, method=METHODS["taufe2"]):
        gene = jt.DiscreteEnvironment("gene", 2, {(0, 1): 1, (1, 0): unbinding})
        model = jt.Model({"X": 0}, [jt.Reaction("-> X", rate="gene")], environment=gene)
        return RememberedPlan(tmp_path, model, np.array([10.0]), method, "float32")

    plan = Plan(jt.TauFE2(), 0.5, None, ("A warning of the pilot.",))
    kept().keep(plan)
    assert kept().plan == plan
    assert kept(unbinding=1 + 1e-9).plan is None
    assert kept(method=jt.TauFE2(accuracy=0.01)).plan is None


def test_warnings_are_plain(jaxtaufe):
    status, _, err = jaxtaufe(f"{SMALL} --set lam=10")
    assert status == 0
    assert "λ·dt is too small" in err
    assert all(line.startswith("Warning: ") for line in err.splitlines())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run bimodal-swich", "Did you mean 'bimodal-switch'"),
        ("run absent.py", "no file 'absent.py'"),
        ("run", "Missing argument"),
        ("walk", "No such command"),
        (f"{SMALL} --replica 3", "--replicas"),
        (f"{SMALL} --set lamb=3", "Did you mean 'lam'"),
        (f"{SMALL} --set lam", "NAME=VALUE"),
        (f"{SMALL} --set lam=1,b2=3", "Repeat --set"),
        (f"{SMALL} --set lam=0,5", "'0,5'"),
        (f"{SMALL} --set lam=nan", "finite"),
        (f"{SMALL} --set P=0.5", "whole number"),
        (f"{SMALL} --set d=-1", "reaction 'M -> 0'"),
        (f"{SMALL} --method gilespie", "Did you mean 'gillespie'"),
        (f"{SMALL} --option windows=finite", "Did you mean 'window'"),
        (f"{SMALL} --option window=1", "Unknown window"),
        (f"{SMALL} --accuracy 0.1", "either"),
        (f"{SMALL} --dt 0", "--dt"),
        (f"{SMALL} --t-end inf", "--t-end"),
        (f"{SMALL} --points 1", "--points"),
        (f"{SMALL} --replicas 2.5", "--replicas"),
        (f"{SMALL} --replicas nan", "--replicas"),
        (f"{SMALL} --seed 18446744073709551616", "--seed"),
        (f"{SMALL} --species Q", "Unknown species"),
        (f"{SMALL} --record-environment", "--out run.nc"),
        (f"{SMALL} --replicas 4e9 --points 1e4 --out a.nc", "TB"),
        # These runs would never end, so the paths must be refused first.
        (f"{SMALL} --replicas 4e9 --out absent/a.csv", "does not exist"),
        (f"{SMALL} --replicas 4e9 --out a.xlsx", ".csv"),
        (f"{SMALL} --replicas 4e9 --plot a.doc", ".png"),
    ],
)
def test_a_mistake_gets_one_message(jaxtaufe, line, message):
    status, out, err = jaxtaufe(line)
    assert (status, out, os.listdir()) == (2, "", [])
    assert err.startswith("Error: ")
    assert err.count("\n") == 1
    assert message in err


def test_models_are_listed_and_printed(jaxtaufe):
    assert [line.split()[0] for line in jaxtaufe("models")[1].splitlines()] == list(T_END)
    assert jaxtaufe("models three-state")[1] == f"{jt.load('three-state')}\n"


def test_the_help_names_every_method(jaxtaufe):
    status, out, _ = jaxtaufe("run --help")
    text = " ".join(out.replace(",", " ").replace(".", " ").split()).replace("- ", "-")
    assert status == 0
    assert set(METHODS) <= set(text.split())
    assert f"{DEFAULT_METHOD} (default)" in text


def test_the_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "jaxtaufe", "run", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"jax", "numpy", "xarray", "matplotlib"}


@pytest.mark.validation
def test_the_name_of_a_model_is_enough(tmp_path):
    def run_and_list_cache():
        command = [*COMMAND, "run", "bimodal-switch"]
        result = subprocess.run(command, capture_output=True, text=True, env=own_cache(tmp_path))
        assert (result.returncode, result.stderr) == (0, "")
        assert "4096 replicas, taufe2" in result.stdout
        assert "auto: taufe2 takes about" in result.stdout
        return {path.name for path in (tmp_path / "jaxtaufe").iterdir()}

    first = run_and_list_cache()
    assert any("advance" in name for name in first)
    assert any(name.endswith(".step") for name in first)
    assert not any("advance" in name or ".step" in name for name in run_and_list_cache() - first)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_stops_a_run_that_has_no_cache_folder(tmp_path, request):
    # A shell's background jobs ignore SIGINT, and would pass that on.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    (tmp_path / "file").touch()
    (tmp_path / "a.csv").write_text("earlier")
    with subprocess.Popen(
        [*COMMAND, *SMALL.split(), "--t-end", "1e7", "--progress", "--out", "a.csv"],
        cwd=tmp_path,
        env=own_cache(tmp_path / "file"),
        stderr=subprocess.PIPE,
    ) as process:
        try:
            assert process.stderr.read(1)  # The progress bar has appeared.
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            err = process.communicate(timeout=120)[1].decode()
        finally:
            process.kill()
    assert process.returncode == 130
    assert "Interrupted" in err
    assert "Traceback" not in err
    assert (tmp_path / "a.csv").read_text() == "earlier"
