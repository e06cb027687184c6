"""The pretrained potentials that ``--reference`` knows by name. Their packages are optional."""

from collections.abc import Callable
from typing import Any


def _chgnet(version: str) -> Any:
    from chgnet.model import CHGNet, CHGNetCalculator

    model = CHGNet.load(**{"model_name": version} if version else {}, verbose=False)
    return CHGNetCalculator(model, on_isolated_atoms="ignore")


def _sevennet(version: str) -> Any:
    from sevenn.calculator import SevenNetCalculator

    return SevenNetCalculator(version or "7net-0")


#: By its name, the package to install and what makes the calculator of a version, or of "".
FOUNDATION_MODELS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "chgnet": ("chgnet", _chgnet),
    "sevennet": ("sevenn", _sevennet),
}
