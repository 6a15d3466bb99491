import pytest
import torch

import torch_dykstra as td
from torch_dykstra.runtime.backends import is_interpreted

NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=NO_GPU)])
def device(request):
    return torch.device(request.param)


BACKENDS = {"kernels": "auto", "torch": "torch", "cuda": "auto", "triton": "triton"}
ROUTES = ["kernels", "torch", pytest.param("cuda", marks=NO_GPU)]


# Triton's interpreter is chosen for a whole process, which test_triton.py starts.
@pytest.fixture(params=["triton"] if is_interpreted() else ROUTES)
def route(request):
    """Runs a test on each back end, and makes its tensors on that back end's device."""
    with td.backend(BACKENDS[request.param]):
        if request.param == "cuda":
            with torch.device("cuda"):
                yield request.param
        else:
            yield request.param


@pytest.fixture(autouse=is_interpreted(), scope="session")
def quick_interpreter():
    """Triton patches its language anew for each call inside a kernel, where once is enough."""
    from triton.runtime.interpreter import InterpretedFunction

    slow, seen = InterpretedFunction.__call__, set()

    def call(function, *arguments, **keywords):
        if function in seen:
            return function.rewrite()(*arguments, **keywords)
        seen.add(function)
        return slow(function, *arguments, **keywords)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(InterpretedFunction, "__call__", call)
        yield
