import pytest
import torch

import torch_dykstra as td

NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=NO_GPU)])
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=["kernels", "torch", pytest.param("cuda", marks=NO_GPU)])
def route(request):
    """Runs a test on each back end, and makes its tensors on that back end's device."""
    with td.backend("auto" if request.param == "kernels" else "torch"):
        if request.param == "cuda":
            with torch.device("cuda"):
                yield request.param
        else:
            yield request.param
