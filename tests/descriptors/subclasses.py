"""Users' subclasses of the built-in descriptors."""

import functools
from dataclasses import replace


class Doubling:
    def instances(self, neighbours, centres):
        found = super().instances(neighbours, centres)
        return replace(found, values=2 * found.values)

    def jacobian(self, neighbours, instances):
        found = super().jacobian(neighbours, replace(instances, values=instances.values / 2))
        return found._replace(values=2 * found.values)


@functools.cache
def doubled(kind):
    """Return a subclass whose vectors are twice as long, by way of a mixin."""
    return type(f"Doubled{kind.__name__}", (Doubling, kind), {"__module__": __name__})
