"""A calculator's results, of which only ASE's own are listed."""

from collections.abc import Mapping
from typing import Any

from ase.calculators.calculator import all_properties

_KNOWN_TO_ASE = frozenset(all_properties)


class Results(dict[str, Any]):
    """Results whose `extras` are found by name, but are passed over when all are gone through.

    ASE's SinglePointCalculator refuses any name that it does not know, and users hand it
    ``**calculator.results``.
    """

    def __init__(self, results: Mapping[str, Any], /, **extras: Any) -> None:
        super().__init__(results)
        self.extras = extras
        for name in self.keys() - _KNOWN_TO_ASE:
            extras[name] = super().pop(name)

    def __missing__(self, name: str) -> Any:
        return self.extras[name]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self.extras

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def pop(self, name: str, *default: Any) -> Any:
        return super().pop(name, *default) if name not in self.extras else self.extras.pop(name)

    def __delitem__(self, name: str) -> None:
        self.pop(name)

    def clear(self) -> None:
        super().clear()
        self.extras.clear()

    def copy(self) -> "Results":
        return Results(self, **self.extras)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ({**self, **self.extras},)  # so that pickles need no private name
