from typing import Any


def run(*arguments: Any) -> Any:
    raise NotImplementedError("the cycle route is not written yet")
