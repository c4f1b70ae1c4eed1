import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from torchvi.__main__ import main
from torchvi.training import SparseRecovery

CONFIGS = sorted(Path(__file__).parents[2].glob("configs/*.yaml"))
OWN = "--model.steps 7 --model.method cq --data.signals x.npy --data.A A.npy --trainer.max_steps 2"


def metric(name, capsys):
    return float(re.search(rf"{name}\W+?(-?\d+\.\d+)", capsys.readouterr().out)[1])


def test_fit_needs_no_config_and_says_where_the_checkpoint_is(torchvi, capsys):
    path = torchvi("fit --trainer.max_steps 5")
    assert torch.load(path, weights_only=True)["global_step"] == 5
    assert str(path) in capsys.readouterr().out


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_every_config_trains(torchvi, folder, config):
    Path("config.yaml").write_bytes(config.read_bytes())
    short = "--trainer.max_steps 2 --data.batch_size 4 --trainer.num_sanity_val_steps 0"
    checkpoint = torch.load(torchvi(f"fit --config config.yaml {short}"), weights_only=True)
    wanted = yaml.safe_load(config.read_text())["model"]
    assert checkpoint["global_step"] == 2
    for key, value in wanted.items():
        assert checkpoint["hyper_parameters"][key] == (float(value) if "rate" in key else value)


def test_the_checkpoint_is_all_that_the_other_commands_need(torchvi, folder, monkeypatch, capsys):
    path = folder / torchvi(f"fit {OWN}")
    A, y = np.load("A.npy"), torch.from_numpy(np.load("y.npy")).float()
    Path("A.npy").unlink()
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    path.rename("model.ckpt")
    for command, name in (("validate", "val_nmse"), ("test", "test_nmse")):
        torchvi(f"{command} --ckpt_path model.ckpt")
        assert metric(name, capsys) < -1

    (folder / "x.npy").unlink()
    torchvi("predict --ckpt_path model.ckpt --data.measurements ../y.npy --output x.csv")
    model = SparseRecovery.load_from_checkpoint("model.ckpt", weights_only=True)
    assert (model.layer.steps, model.layer.method) == (7, "cq")
    np.testing.assert_allclose(model.A, A, rtol=1e-6)
    np.testing.assert_allclose(np.loadtxt("x.csv", delimiter=","), model(y).detach(), atol=1e-6)
    assert sorted(path.name for path in Path().iterdir()) == ["model.ckpt", "x.csv"]


def test_the_task_comes_from_the_checkpoint(torchvi, capsys):
    solver = "--task solver --model.learn beta"
    path = torchvi(f"fit {solver} --model.steps 2 --data.blocks 2 --trainer.max_steps 1")
    torchvi(f"test --ckpt_path {path} --data.spread 10 --model.learn beta")
    assert metric("test_residual", capsys) > 0


def test_1e_3_in_yaml_is_a_number(torchvi):
    Path("c.yaml").write_text("model: {learning_rate: 1e-3, steps: 1}\ndata: {columns: 8}")
    checkpoint = torch.load(torchvi("fit -c c.yaml --trainer.max_steps 1"))
    assert checkpoint["optimizer_states"][0]["param_groups"][0]["lr"] == 0.001


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "cp1252"])
def test_a_config_as_windows_saves_it(torchvi, encoding):
    np.save("größe–1", np.arange(60.0).reshape(5, 3, 4))  # A stack of five images.
    text = "task: penalty  # Maß\r\ndata:\r\n  signals: größe–1.npy\r\n  batch_size: 2\r\n"
    Path("c.yaml").write_bytes(text.encode(encoding))
    checkpoint = torch.load(torchvi("fit -c c.yaml --trainer.max_steps 1"))
    assert checkpoint["torchvi"]["model"] == "LassoPenalty"
    assert checkpoint["hyper_parameters"]["A"].shape == (6, 12)


def test_a_users_own_checkpoint_callback_and_config_are_left_alone(torchvi):
    callback = "{class_path: ModelCheckpoint, init_args: {dirpath: kept, filename: own}}"
    text = f"data: {{columns: 8}}\ntrainer: {{logger: false, callbacks: [{callback}]}}"
    Path("config.yaml").write_text(text)
    torchvi("fit -c config.yaml --model.steps 1 --trainer.max_steps 1")
    assert list(Path().rglob("*.ckpt")) == [Path("kept/own.ckpt")]
    assert Path("config.yaml").read_text() == text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train", "first argument must be one of 'fit'"),
        ("fit -c misspelt.yaml", "model.stepz"),
        ("fit -c broken.yaml", "Problems parsing config"),
        ("fit -c twice.yaml", "twice.yaml has the key model twice, on lines 1 and 3"),
        ("fit --config=inner.yaml", "the key trainer.callbacks.0.class_path twice"),
        ("fit -c dotted.yaml", "the key model.steps twice"),
        ("fit -c outer.yaml", "section.yaml has the key steps twice"),
        ("fit --model section.yaml", "section.yaml has the key steps twice"),
        ("fit -c x.npy", "the config x.npy: it is not text"),
        ("fit --data.signals x.npy --data.measurements y.npy", "only for predict"),
        ("test --data.measurements y.npy", "only for predict"),
        ("fit --data.signals complex.npy", "is complex, but this task is real"),
        ("fit --model.step 3", "unrecognized arguments: --model.step"),
        ("fit --model.method lasso", "method must be one of"),
        ("fit --task lasso", "task must be one of"),
        ("fit --data.density 0", r"density must lie in \(0, 1\]"),
        ("fit --data.snr none", "data.snr must be a finite number, or null for none"),
        ("fit --data.snr inf", "data.snr must be a finite number, .* got 'inf'"),
        ("fit --task solver --model.learn []", "learn is empty.*beta"),
        ("fit --data.signals absent.npy", "signals: there is no file"),
        ("fit --data.signals nan.npy", "row 2, column 1 .* is NaN"),
        ("fit --data.signals huge.npy", "overflow torch.float32"),
        ("fit --data.signals one.npy", "holds 1 signal"),
        ("fit --data.signals y.npy --data.A A.npy", "each row must have 20 entries"),
        ("fit --data.A zeros.npy", "only zeros"),
        ("test --ckpt_path absent.ckpt", "ckpt_path: there is no file"),
        ("test --ckpt_path x.npy", "is not a checkpoint"),
        ("predict --data.measurements y.npy --output x.csv", "Pass --ckpt_path"),
    ],
)
def test_a_fault_gets_one_line_before_anything_starts(torchvi, folder, line, message):
    Path("misspelt.yaml").write_text("model: {stepz: 3}")
    Path("broken.yaml").write_text("model: [3")
    Path("twice.yaml").write_text("model: {steps: 3}\ndata: {}\nmodel: {method: cq}", "utf-16")
    Path("inner.yaml").write_text("trainer: {callbacks: [{class_path: A, class_path: B}]}")
    Path("dotted.yaml").write_text("model: {steps: 3}\nmodel.steps: 4")
    Path("outer.yaml").write_text("model: section.yaml")
    Path("section.yaml").write_text("steps: 3\nsteps: 4")
    np.save("complex", np.full((3, 2), 1j))
    np.save("nan", [[1, 2], [np.nan, 3], [4, 5]])
    np.save("huge", np.full((3, 2), 1e300))
    np.save("one", np.ones(5))
    np.save("zeros", np.zeros((2, 3)))
    files = set(folder.iterdir())
    with pytest.raises(SystemExit, match=message) as stop:
        torchvi(line)
    assert "\n" not in stop.value.code
    assert set(folder.iterdir()) == files


def test_what_contradicts_the_checkpoint_is_refused(torchvi):
    path = torchvi(f"fit {OWN}")
    np.save("other", np.load("A.npy") + 1)
    for line, message in {
        "test --model.steps 3": "model.steps is 3, but the checkpoint has 7",
        "test --data.A other.npy": "another matrix than the checkpoint's",
        "test --data.rows 5": "data.rows is 5, but the checkpoint has 12",
        "predict --output out.npy": "Pass --data.measurements",
        "predict --output out.npy --data.measurements x.npy": "each row must have 12 entries",
    }.items():
        with pytest.raises(SystemExit, match=message):
            torchvi(f"{line} --ckpt_path {path}")


def test_predict_never_replaces_what_it_was_given(torchvi, folder, monkeypatch):
    torchvi(f"fit {OWN}").rename("model.pt")
    np.savez("d", y=np.load("y.npy"))
    Path("link.npy").symlink_to("x.npy")
    monkeypatch.setenv("HOME", str(folder))
    predict = "predict --ckpt_path ~/model.pt --data.measurements d.npz:y --output"
    before = {path: path.read_bytes() for path in folder.glob("*.*")}
    monkeypatch.setattr(SparseRecovery, "predict_step", lambda self, y: pytest.fail("It began."))
    for output, message in {
        "~/d.npz": "destroy the measurements",
        "link.npy": "destroy the signals",
        "new/../A.npy": "destroy the matrix",
        "model.pt": "destroy the checkpoint",
        "d.npz:x": "must end in one of",
    }.items():
        with pytest.raises(SystemExit, match=message):
            torchvi(f"{predict} {output}")
    assert {path: path.read_bytes() for path in folder.glob("*.*")} == before
    monkeypatch.delattr(SparseRecovery, "predict_step")
    torchvi(f"{predict} ~/out.npy")
    assert np.load("out.npy").shape == (7, 20)


def test_a_given_matrix_is_compared_by_its_entries(torchvi):
    fixed, learned = torchvi(f"fit {OWN}"), torchvi(f"fit {OWN} --model.learn_matrix true")
    predict = "predict --data.A A.npy --data.measurements y.npy --output out.npy --ckpt_path"
    torchvi(f"{predict} {fixed}")
    torchvi(f"fit {OWN} --ckpt_path {learned} --trainer.max_steps 3")
    with pytest.raises(SystemExit, match="which was learned"):
        torchvi(f"{predict} {learned}")
    np.save("A", np.load("A.npy") + 1)
    with pytest.raises(SystemExit, match="another matrix than the checkpoint's"):
        torchvi(f"{predict} {fixed}")


def test_a_random_matrix_an_untrained_model_and_a_finished_run_are_pointed_out(torchvi, capsys):
    path = torchvi("fit --model.steps 1 --data.signals x.npy --trainer.max_steps 1")
    assert "a random matrix" in capsys.readouterr().err
    for line, note in {
        "test --model.steps 1 --data.columns 8": "untrained",
        f"fit --ckpt_path {path}": "already finished",
    }.items():
        torchvi(line)
        (said,) = re.findall("^torchvi: .*", capsys.readouterr().err, re.M)
        assert note in said


def test_help_lists_the_options_of_the_task(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--task", "solver", "--help"])
    brief = capsys.readouterr().out
    assert re.search(r"--data.spread +the ratio", brief)
    assert len(brief.splitlines()) < 40
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--task", "solver", "--help-all"])
    full = capsys.readouterr().out
    assert "--trainer.precision" in full
    assert set(re.findall(r"^  (--\S+)", brief, re.M)) <= set(full.split())


@pytest.mark.slow
def test_without_the_train_extra_solvers_work_and_the_command_says_what_to_install(environment):
    script = """
import runpy, sys
sys.modules.update(dict.fromkeys(["lightning", "jsonargparse", "matplotlib", "tqdm", "yaml"]))
import torchvi as tv
print(tv.lasso([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5], penalty=1.0).x.round().abs().tolist())
runpy.run_module("torchvi", run_name="__main__")
"""
    command = [sys.executable, "-c", script, "fit"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (1, "[2.0, 0.0]\n")
    assert done.stderr.endswith('pip install ".[train]"\n')
    assert "Traceback" not in done.stderr
