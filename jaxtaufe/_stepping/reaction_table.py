"""One event in a large network, looked up in a table in place of a selection for each reaction."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jaxpr.rows import Rows, on_rows, per_row
from .._model.network import Network


def after_event(network: Network, counts: Sequence[Array], chosen: Array) -> list[Array]:
    """The counts after one event of reaction `chosen`. A later index changes nothing."""
    rows = {species: row for row, species in enumerate(network.species)}
    changes = [[(rows[k], n) for k, n in each.change.items()] for each in network.channels]
    width = max(1, *map(len, changes))
    table = np.array([each + [(0, 0)] * (width - len(each)) for each in [*changes, []]], np.int32)

    def add_changes(counts: Array, chosen: Array) -> list[Rows]:
        species = per_row(jnp.arange(len(counts), dtype=jnp.int32), counts)
        for column in table.transpose(1, 2, 0):
            row, step = (jnp.asarray(each).at[chosen].get(mode="clip") for each in column)
            counts = counts + jnp.where(species == row, step, 0)
        return [Rows(counts)]

    return on_rows(add_changes, list(counts), chosen)[0]
