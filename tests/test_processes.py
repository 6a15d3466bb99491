"""Threads, worker processes, signals and installs."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
import torch
from networks import Actuators, Coupled, Polyhedron, inputs, value_and_gradients
from torch.testing import assert_close
from torch.utils.data import DataLoader

from torch_dykstra.jit import threads
from torch_dykstra.jit.tasks import claim

ROOT = Path(__file__).parents[1]
LARGE = 3000
"""A batch that is large enough for the kernels to divide it among threads."""


def build():
    torch.manual_seed(0)
    return [kind() for kind in (Actuators, Polyhedron, Coupled)]


def results(models, batch=LARGE):
    return [[t.detach() for t in value_and_gradients(m, m, batch)] for m in models]


@pytest.fixture
def thread_count():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def test_results_repeat_at_one_thread_count_and_agree_at_any_other(thread_count):
    models, found = build(), []
    for count in (1, 2, 2, 5):
        thread_count(count)
        found.append(results(models))
        assert torch.get_num_threads() == count
    assert_close(found[1], found[2], rtol=0, atol=0)
    assert_close(found[0], found[1], rtol=1e-11, atol=1e-11)
    assert_close(found[0], found[3], rtol=1e-11, atol=1e-11)


@numba.njit(nogil=True)
def tick_off(queue, done):
    for task in claim(queue):
        done[task] += 1


@pytest.mark.parametrize("seconds", [1e-4, 1.0])
@pytest.mark.parametrize("count", [1, 3])
def test_kernels_use_as_many_threads_as_torch(thread_count, count, seconds):
    thread_count(count)
    workers, done, everyone = set(), np.zeros(60, int), threading.Barrier(count)

    def kernel(queue):
        workers.add(threading.get_ident())
        everyone.wait(timeout=60)
        tick_off(queue, done)

    threads.run(kernel, len(done), seconds)
    assert len(workers) == count and (done == 1).all()


@pytest.mark.parametrize("seconds", [1e-4, 1.0])
def test_an_error_in_any_thread_reaches_the_caller(thread_count, seconds):
    thread_count(2)
    everyone = threading.Barrier(2)

    def kernel(queue):
        everyone.wait(timeout=60)
        if threading.current_thread() is not threading.main_thread():
            raise MemoryError("in a helper")

    with pytest.raises(MemoryError, match="in a helper"):
        threads.run(kernel, 60, seconds)


def test_calls_from_several_python_threads(thread_count):
    thread_count(2)
    models = build()
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: results(models), range(8)))
    assert_close(found, [results(models)] * 8)


class Projections(torch.utils.data.Dataset):
    def __init__(self, models):
        self.models = models

    def __len__(self):
        return 2

    def __getitem__(self, index):
        return [model(*inputs(LARGE)).detach() for model in self.models], self.gradients()

    def gradients(self):
        return results(self.models, 5)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_dataloader_workers(start, thread_count):
    thread_count(2)
    data = Projections(build())
    expected = data[0]  # so that the parent's thread pool is running when it forks
    loader = DataLoader(data, None, num_workers=1, multiprocessing_context=start, timeout=300)
    assert_close(list(loader), [expected] * 2)


def train_one_step(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    models = build()
    for model in models:
        shared = torch.nn.parallel.DistributedDataParallel(model)
        shared(*(t[rank::2] for t in inputs(6))).sin().mean().backward()
    torch.save([[p.grad for p in model.parameters()] for model in models], f"{folder}/{rank}.pt")
    torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_distributed_data_parallel(tmp_path):
    torch.multiprocessing.spawn(train_one_step, (str(tmp_path),), nprocs=2)
    expected = [
        torch.autograd.grad(m(*inputs(6)).sin().mean(), list(m.parameters())) for m in build()
    ]
    for rank in range(2):
        assert_close(torch.load(tmp_path / f"{rank}.pt"), expected)


LONG_SOLVE = """
import torch, torch_dykstra as td
torch.manual_seed(0)
A = torch.randn(3000, 1500, dtype=torch.float64)
z = torch.randn(20000, 1500, dtype=torch.float64)
td.project(z[:2, :30], td.Halfspaces(A[:60, :30], 0.1))
print("ready", flush=True)
try:
    td.project(z, td.Halfspaces(A, 0.1))
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.slow
def test_ctrl_c_stops_a_solve_that_would_take_hours():
    child = subprocess.Popen([sys.executable, "-c", LONG_SOLVE], cwd=ROOT, stdout=subprocess.PIPE)
    try:
        assert child.stdout.readline().strip() == b"ready"
        time.sleep(3)
        child.send_signal(signal.SIGINT)
        assert child.communicate(timeout=120)[0].strip() == b"stopped"
    finally:
        child.kill()


OUTLIVING_THREAD = """
import threading, torch, torch_dykstra as td
def solve():
    threading.main_thread().join()
    torch.set_num_threads(2)
    x = td.project(torch.full((256, 60, 400), 9.0).double(), td.Box(-1, 1), td.RateLimit(0.1))
    print(x.min().item(), x.max().item())
threading.Thread(target=solve).start()
"""


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one():
    command = [sys.executable, "-c", OUTLIVING_THREAD]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert done.stdout.split() == ["1.0", "1.0"], done.stderr


USE_THE_WHEEL = """
import sys
sys.modules.update(dict.fromkeys(["lightning", "matplotlib", "tqdm", "daqp", "cvxpy"]))
import torch, torch_dykstra as td
assert td.__file__.startswith(sys.argv[1]), td.__file__
z = torch.tensor([[10.0], [0.0]], requires_grad=True)
x = td.project(z, td.Box(upper=1), td.RateLimit(2))
x.sum().backward()
print(x.tolist(), z.grad.tolist())
"""


@pytest.mark.slow
def test_the_wheel_works_without_the_extras_and_with_nowhere_to_cache(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    unwanted = shutil.ignore_patterns(".*", "__pycache__", "runs", "build", "*.egg-info")
    shutil.copytree(ROOT, source, ignore=unwanted)
    build_wheel = [sys.executable, "-m", "build", "--wheel", "--no-isolation"]
    subprocess.run(build_wheel, cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        names = wheel.namelist()
        wheel.extractall(site)
    assert {name.split("/")[0] for name in names if ".dist-info" not in name} == {"torch_dykstra"}
    assert "torch_dykstra/py.typed" in names

    # A file in the place of each cache folder makes it unwritable, even for root.
    for package in list(site.rglob("__init__.py")):
        blocked = package.with_name("__pycache__")
        blocked.touch()
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    environment = os.environ | places | {"PYTHONPATH": str(site)}
    command = [sys.executable, "-c", USE_THE_WHEEL, str(site)]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout.strip() == "[[1.0], [0.0]] [[0.0], [1.0]]", done.stderr
