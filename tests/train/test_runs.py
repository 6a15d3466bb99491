"""The command line, and the folder that it writes."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest
import scipy.io
import small_ring
import torch
import yaml
from matplotlib.image import imread

from train import cli, learning
from train.controllers.deployed import Deployed
from train.files.folder import PICTURES, Folder, replacing
from train.report.evaluation import score_deployed, unseen_episodes
from train.ring import loop
from train.ring.loop import Plant
from train.ring.machine import Machine
from train.settings import Settings

pytestmark = small_ring.QUIET

ROOT = Path(__file__).parents[2]
FORMAT_1 = Path(__file__).parent / "format_1"
FORMAT_2 = Path(__file__).parent / "format_2"
NO_MPC = {"evaluation.mpc": False}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    cli.main(small_ring.flags(folder, small_ring.AMPLITUDE | small_ring.SUPPLY))
    return folder / "run"


@pytest.fixture
def finished(original, tmp_path):
    return Path(shutil.copytree(original, tmp_path / "copy"))


def report(run):
    return json.loads((run / "report.json").read_text())


def weights(run):
    return learning.read_checkpoint(run / "checkpoint.ckpt")["state_dict"]


def contents(run):
    return {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}


def launch(flags, environment=None, **options):
    command = [sys.executable, "-m", "train", *flags]
    loopback = {"MASTER_ADDR": "127.0.0.1"}
    return subprocess.Popen(
        command, cwd=ROOT, env=os.environ | loopback | (environment or {}), **options
    )


def await_checkpoint(process, run):
    while not (run / "checkpoint.ckpt").exists():
        assert process.poll() is None
        time.sleep(0.005)


def slurm(tasks, rank=0):
    numbers = {"NTASKS": tasks, "NTASKS_PER_NODE": tasks, "PROCID": rank, "LOCALID": rank}
    numbers |= {"NODEID": 0, "JOB_ID": 1, "JOB_NAME": "orbit", "NODELIST": "127.0.0.1"}
    return {f"SLURM_{name}": str(value) for name, value in numbers.items()}


def test_a_run_writes_its_report_commands_pictures_and_logs(original):
    figures = report(original)
    for name in (
        "none",
        "clipped",
        "mpc",
        "mpc_cut",
        "penalty",
        "network_clipped",
        "deployed",
        "projected",
    ):
        for key in "rms", "cost", "violation", "active", "seconds_per_decision":
            assert figures[name][key] >= 0
    assert figures["projected"]["rms"] < figures["none"]["rms"]
    assert figures["projected"]["endurance"]["samples"] == 200
    assert f"{figures['projected']['rms']:.4f}" in (original / "report.md").read_text("utf-8")
    assert all(imread(original / name).std() > 0.05 for name in PICTURES)
    assert "loss/projected" in next(original.glob("logs/*/metrics.csv")).read_text()

    saved = np.load(original / "commands.npz")
    u = saved["u"]
    assert u.shape == (2, 60, 9)
    moves, sizes = (
        np.abs(np.diff(u, axis=1, prepend=0)) / saved["rate"],
        abs(u) / saved["amplitude"],
    )
    for used in moves, sizes, np.abs(u @ saved["cells"].T) / saved["supply"]:
        assert used.max() == pytest.approx(1, abs=1e-5)
    assert np.mean(np.maximum(moves, sizes) >= 0.999) == figures["projected"]["active"]


def test_the_deployed_file_agrees_with_the_network_and_is_timed(original):
    deployed = report(original)["deployed"]
    assert deployed["agrees"] and deployed["relative_difference"] < 1e-3
    assert deployed["relative_violation"] < 1e-5 and deployed["active_supply"] > 0
    assert deployed["rms"] == pytest.approx(report(original)["projected"]["rms"], rel=1e-3)
    assert deployed["seconds_per_decision_p99"] >= deployed["seconds_per_decision"] > 0


def test_numpy_and_onnxruntime_alone_can_steer_the_ring(original):
    """With the observer as docs/studies/synchrotron.md gives it."""
    session = onnxruntime.InferenceSession(original / "controller.onnx")
    o = SimpleNamespace(**np.load(original / "observer.npz"))
    machine = small_ring.machine()
    episodes, plant = unseen_episodes(machine), Plant(machine, 1, torch.float64)
    command, field, d, drift = np.zeros((1, 9)), np.zeros((1, 9)), 0, 0
    made = [0] * (o.delay + 1)
    for step, wanted in enumerate(np.load(original / "commands.npz")["u"][0]):
        y = (plant.orbit() + episodes.orbit[0, step] + episodes.noise[0, step]).numpy()
        surprise = y @ o.shapes - made[-1 - o.delay] - d - drift
        d, drift = d + drift + o.gain * surprise, drift + o.drift_gain * surprise
        inputs = {"lag": field - command, "orbit": made[-1] + d + o.delay * drift, "drift": drift}
        inputs = {name: value.astype(np.float32) for name, value in inputs.items()}
        command = command + session.run(["move"], {"command": command, **inputs})[0]
        field = o.pole * field + (1 - o.pole) * command
        made.append(field @ o.response.T)
        plant.send(torch.from_numpy(command))
        np.testing.assert_allclose(command[0], wanted, atol=0.01 * machine.rate.min())


def test_a_file_that_decides_otherwise_is_reported(original):
    machine = small_ring.machine(small_ring.AMPLITUDE | small_ring.SUPPLY)
    learner = learning.train(machine, Folder(original))
    learner.best["projected"].kind_gains.data += 0.1
    assert not score_deployed(learner, Deployed(original / "controller.onnx"))["agrees"]


def test_a_finished_run_is_left_as_it_is(finished):
    before = contents(finished)
    cli.main([f"--out={finished}"])
    assert contents(finished) == before
    with pytest.raises(SystemExit, match=r"slow\.rate was 0\.001, not 0\.5"):
        cli.main([f"--out={finished}", "--slow.rate=0.5"])
    np.save(finished.parent / "other.npy", 2 * small_ring.response())
    with pytest.raises(SystemExit, match="is not the matrix"):
        cli.main([f"--out={finished}", f"--response={finished.parent / 'other.npy'}"])
    with Folder(finished).locked(), pytest.raises(SystemExit, match="another run is writing"):
        cli.main([f"--out={finished}"])
    assert contents(finished) == before


@pytest.mark.slow
def test_timing_again_keeps_the_earlier_report(finished):
    before = report(finished)
    cli.main([f"--out={finished}", "--redo=timing"])
    assert report(finished / "earlier" / "1") == before
    now, then = report(finished)["projected"], before["projected"]
    assert now.pop("seconds_per_decision") != then.pop("seconds_per_decision") and now == then


@pytest.mark.parametrize(("content", "message"), [(b"PK", "damaged"), ({"format": 3}, "format 3")])
def test_an_unreadable_checkpoint_is_named_and_kept(content, message, finished):
    path = finished / "checkpoint.ckpt"
    path.write_bytes(content) if isinstance(content, bytes) else torch.save(content, path)
    before = contents(finished)
    with pytest.raises(SystemExit, match=rf"checkpoint\.ckpt.*{message}"):
        cli.main([f"--out={finished}"])
    assert contents(finished) == before


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "file") as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {tmp_path / "file": b"old"}


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_weights_of_an_unbroken_one(tmp_path):
    changes = {"training.epochs": 6, **NO_MPC}
    run = tmp_path / "run"
    with launch(small_ring.flags(tmp_path, changes)) as process:
        await_checkpoint(process, run)
        process.kill()
    assert learning.read_checkpoint(run / "checkpoint.ckpt")["epoch"] < 11

    (tmp_path / "ring.npy").unlink()  # The folder holds all that it needs.
    cli.main([f"--out={run}"])
    unbroken = learning.train(small_ring.machine(changes), Folder(tmp_path / "unbroken"))
    torch.testing.assert_close(weights(run), unbroken.state_dict())
    assert "mpc" not in report(run)


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2])
def test_sigterm_fails_the_run_and_says_how_to_resume(processes, tmp_path):
    flags = small_ring.flags(tmp_path, {"training.epochs": 9999, "training.processes": processes})
    with launch(flags, stderr=subprocess.PIPE, text=True) as process:
        await_checkpoint(process, tmp_path / "run")
        process.terminate()
        said = process.communicate(timeout=120)[1]  # It waits for DDP's processes too.
    assert process.returncode == 143
    assert f"To resume, run: python -m train {flags[0]}" in said
    assert learning.read_checkpoint(tmp_path / "run" / "checkpoint.ckpt")["epoch"] >= 0


@pytest.mark.slow
def test_any_of_four_slurm_tasks_runs_alone(tmp_path):
    with launch(small_ring.flags(tmp_path, NO_MPC), slurm(tasks=4, rank=2)) as process:
        assert process.wait() == 0
    assert report(tmp_path / "run")["projected"]["rms"] > 0
    assert list(tmp_path.glob("run/logs/*/metrics.csv"))


def test_slurm_tasks_that_share_a_folder_are_told_what_to_change(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    with Folder(tmp_path).locked(), pytest.raises(SystemExit, match="use --ntasks=1"):
        cli.main([f"--out={tmp_path}"])


@pytest.mark.slow
def test_a_middle_layer_file_in_amperes_and_a_folder_under_a_tilde(tmp_path, monkeypatch, capsys):
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    rmat = {"Data": small_ring.response(), "UnitsString": "mm/Amps"}
    scipy.io.savemat(tmp_path / "r.mat", {"Rmat": rmat})
    cli.main(small_ring.flags(tmp_path, {"out": "~/run", "response": "~/r.mat", **NO_MPC}))
    run = tmp_path / "run"
    assert not (tmp_path / "~").exists()
    assert (
        "is in mm/Amps" in (said := capsys.readouterr().out)
        and "µrad" not in said
        and "µm" not in said
    )
    assert report(run)["projected"]["units"] == "mm/Amps"
    assert np.load(run / "commands.npz")["units"] == "Amps"

    (tmp_path / "r.mat").unlink()
    cli.main(["--out=~/run"])
    assert "RMS error (mm)" in (table := (run / "report.md").read_text("utf-8"))
    assert "commands in Amps" in table


@pytest.mark.slow
def test_two_processes_train_together_in_one_slurm_task(tmp_path):
    flags = small_ring.flags(tmp_path, {"training.processes": 2, **NO_MPC})
    with launch(flags, slurm(tasks=1)) as process:
        assert process.wait() == 0
    together = learning.read_checkpoint(tmp_path / "run" / "checkpoint.ckpt")
    alone = learning.train(small_ring.machine(), Folder(tmp_path / "alone"))
    curve = together["curves"]["projected"]
    assert len(curve) == 3 and curve[-1] < curve[0]
    # The first process sees the data of a run on its own, so any difference is the second's.
    gains = "learned.projected.feature_gains"
    assert (together["state_dict"][gains] - alone.state_dict()[gains]).abs().max() > 1e-3


@pytest.mark.slow
def test_a_run_stored_in_format_1_still_decides_the_same_and_trains_on(tmp_path):
    run = Path(shutil.copytree(FORMAT_1, tmp_path / "run"))
    cli.main([f"--out={run}", "--redo=evaluation"])
    for name in "projected", "penalty", "untrained":
        assert report(run)[name]["rms"] == pytest.approx(report(FORMAT_1)[name]["rms"], rel=1e-4)
    now, then = (np.load(folder / "commands.npz") for folder in (run, FORMAT_1))
    for name in "u", "u_endurance":
        np.testing.assert_allclose(now[name], then[name], atol=1e-3 * then["rate"].min())

    cli.main([f"--out={run}", "--training.epochs=3"])
    curves = learning.read_checkpoint(run / "checkpoint.ckpt")["curves"]
    # Where release 0.1.0 gets to.
    assert curves["projected"][2:] == pytest.approx([0.9141653, 0.9141485], abs=2e-6)
    assert curves["penalty"][2:] == pytest.approx([1.531266, 1.468499], rel=1e-4)
    assert report(run)["projected"]["rms"] != report(run / "earlier" / "2")["projected"]["rms"]


def test_a_run_stored_in_format_2_still_decides_the_same():
    stored = learning.read_checkpoint(FORMAT_2 / "checkpoint.ckpt")
    settings = parsed(f"--config={FORMAT_2 / 'settings.yaml'}")
    assert settings == Settings.from_dict(stored["settings"])
    machine = Machine.build(settings, Folder(FORMAT_2).given_response(settings))
    controllers = learning.train(machine, Folder(FORMAT_2)).controllers()
    traces = {
        name: loop.run(machine, controller, unseen_episodes(machine))
        for name, controller in controllers.items()
    }
    for name in "projected", "network_clipped", "penalty":
        assert traces[name].rms == pytest.approx(report(FORMAT_2)[name]["rms"], rel=1e-4)
    then = np.load(FORMAT_2 / "commands.npz")
    np.testing.assert_allclose(
        traces["projected"].commands, then["u"], atol=0.01 * min(then["rate"])
    )


@pytest.mark.slow
def test_a_run_stored_in_format_2_trains_on(tmp_path):
    run = Path(shutil.copytree(FORMAT_2, tmp_path / "run"))
    then = learning.read_checkpoint(run / "checkpoint.ckpt")
    cli.main([f"--out={run}", "--training.epochs=4"])
    now = learning.read_checkpoint(run / "checkpoint.ckpt")
    assert now["curves"]["projected"][:-1] == then["curves"]["projected"]
    gains = "learned.projected.feature_gains"
    assert not torch.equal(now["state_dict"][gains], then["state_dict"][gains])
    assert report(run)["deployed"]["agrees"] and report(run / "earlier" / "1") == report(FORMAT_2)


def test_a_finished_run_of_format_1_is_left_as_it_is(tmp_path):
    run = Path(shutil.copytree(FORMAT_1, tmp_path / "run"))
    before = contents(run)
    cli.main([f"--out={run}"])
    with pytest.raises(SystemExit, match="format was 1, not 2"):
        cli.main([f"--out={run}", "--format=2"])
    assert before.items() <= contents(run).items() and not (run / "earlier").exists()


def parsed(*flags):
    return cli.settings_of(cli.parser("train", None), ["--out=unused", *flags])


def test_flags_override_a_file_which_overrides_the_defaults(tmp_path):
    (tmp_path / "s.yaml").write_text(yaml.safe_dump({"seed": 4, "slow": {"rate": 0.5}}))
    settings = parsed("--seed=5", f"--config={tmp_path / 's.yaml'}")
    assert settings == Settings().but({"seed": 5, "slow.rate": 0.5})


def test_a_file_of_format_1_keeps_the_defaults_of_that_format(tmp_path):
    (tmp_path / "s.yaml").write_text("format: 1\nnetwork.modes: 5")
    settings = parsed(f"--config={tmp_path / 's.yaml'}")
    assert (settings.network.layers, settings.network.modes) == (3, 5)
    assert (settings.training.batches, settings.training.learning_rate) == (80, 0.03)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_settings_file_as_people_save_it(encoding, tmp_path):
    text = "response: é.csv\r\nslow:\r\n  rate: 1e-3 # µrad\r\nfast.columns: [0, 2]\r\nring:\r\n"
    (tmp_path / "s.yaml").write_bytes(text.encode(encoding))
    wanted = {"response": "é.csv", "slow.rate": 0.001, "fast.columns": [0, 2]}
    assert parsed(f"--config={tmp_path / 's.yaml'}") == Settings().but(wanted)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"seed: 1\nslow:\n  rat: 1", r"line 3: slow\.rat is not a setting.*slow\.rate"),
        (b"slow:\n  rate:", r"line 2: slow\.rate has no value"),
        (b"seed: 1\nseed: 2", "line 2: seed is given twice"),
        (b"slow:\n\trate: 1", "line 2: "),
        (b"seed: 1\nresponse: \xe9.csv", "line 2: .*save it as UTF-8"),
        (b"new: 1\nformat: 3", "format 3 is unknown"),
        (b"", "the file holds no settings"),
        (b"1,2,3", "line 1: expected settings"),
    ],
)
def test_a_wrong_settings_file_is_named(content, message, tmp_path):
    (tmp_path / "s.yaml").write_bytes(content)
    with pytest.raises(SystemExit, match=rf"s\.yaml: {message}"):
        cli.main([f"--out={tmp_path}", f"--config={tmp_path / 's.yaml'}"])


@pytest.mark.parametrize("path", sorted(ROOT.glob("train/configs/*")), ids=lambda path: path.name)
def test_the_shipped_settings_load(path):
    assert Machine.build(parsed(f"--config={path}")).settings != Settings()


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--slow.rate=0", r"slow\.rate must be finite and positive"),
        ("--ring.delay=-1", r"ring\.delay must be finite and zero or positive"),
        ("--control.observer_gain=1", "below 1"),
        ("--disturbance.lines=[60000]", r"half of ring\.sample_rate"),
        ("--plane=horizontal", "needs a response file"),
        ("--format=3", "format 3 is unknown"),
        ("--training.stretch=10", r"training\.stretch and training\.steps must exceed 10"),
        ("--response=absent.csv", r"absent\.csv: No such file"),
    ],
)
def test_a_wrong_setting_is_named(flag, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        cli.main([f"--out={tmp_path}", flag])
