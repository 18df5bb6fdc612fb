"""The largest sizes that a user may ask for. See docs/reference/limits.md."""

from typing import NamedTuple


class Limit(NamedTuple):
    most: int
    of_what: str

    def check(self, argument: str, size: float, way_out: str = "Ask for fewer.") -> None:
        if size > self.most:
            raise ValueError(
                f"{argument} asks for {size:,} {self.of_what}, and the limit is {self.most:,}. "
                f"{way_out}"
            )


DRAWS = Limit(10**7, "draws")
CHAINS = Limit(1000, "chains")
WORKERS = Limit(1000, "processes")
QUADRATURE = Limit(1000, "nodes")
NODES = Limit(30_000, "nodes for each group")
BINS = Limit(10_000, "bins")
STEPS = Limit(10**8, "steps between the bounds")
GRID = Limit(20 * 10**6, "rows under all settings")
PAIRS = Limit(200_000, "pairs of values")
REPLICATIONS = Limit(10**6, "replications")
