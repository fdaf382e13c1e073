"""Random observations from each density."""

import xarray as xr

from xbayes.aliases import Seed
from xbayes.core import limits, seeds
from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.distribution.sampling import observations
from xbayes.core.errors import whole_number
from xbayes.core.integration.patches import Densities, block_size
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.stack.parsing import parse_stack


def sample(array: xr.DataArray, n: int, seed: Seed) -> xr.Dataset:
    """A Dataset with each variable along `observation`."""
    stack = parse_stack(array)
    space = stack.space
    space.need_numbers("sample")
    size = whole_number(n, "n", 0)
    root_seed = seeds.entropy(seed)
    stack.samples.reserve("observation")
    limits.check_memory(8.0 * size * len(space.parts), "One density's observations", "Draw fewer.")

    def kernel(densities: Densities, places: Array) -> list[FloatArray]:
        generators = [seeds.generator(root_seed, place) for place in places]
        return list(observations(densities, size, generators).swapaxes(0, 1))

    outputs = [Output({"observation": size})] * len(space.parts)
    step = max(1, min(block_size(space.axes), 8 * BLOCK // max(size, 1)))
    values = stack.ask(kernel, outputs, step=step, pass_index=True)
    return stack.dataset(space.as_variables(values))
