"""The band, and the dense factor once H has proved not to be banded."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtr.core import loops
from jaxtr.core.arrays import Operator, count, select
from jaxtr.core.problem import Factor, Factorised


def factor(band: Factor, dense: Factor, back_off: int) -> Factor:
    def blank() -> Factorised:
        narrow = band.blank()
        return narrow._replace(arrays=(narrow.arrays, dense.blank().arrays, jnp.asarray(False)))

    def renew(last: Any, product: Operator, free: Array, most: Array) -> Factorised:
        is_wide, unmade = last[2], dense.blank()._replace(arrays=last[1])
        narrow = band.factorise(product, free, count(~is_wide) * most)
        wide = loops.only_if(
            is_wide & (most >= unmade.products),
            lambda on, _: dense.factorise(product, free, count(on) * most),
            unmade._replace(products=count(0)),
        )
        # The band's failure must not make the other wait longer than it would alone.
        gives_way = ~narrow.found & (narrow.products > 0)
        cost = jnp.where(gives_way, wide.cost // back_off, narrow.cost)
        rest = select(is_wide, wide[1:], narrow._replace(cost=cost)[1:])
        return Factorised((narrow.arrays, wide.arrays, is_wide | gives_way), *rest)

    def solve(arrays: Any, b: Array) -> Array:
        b = loops.only_if(~arrays[2], lambda _, r: band.solve(arrays[0], r), b)
        return loops.only_if(arrays[2], lambda _, r: dense.solve(arrays[1], r), b)

    return Factor(blank, lambda *own: renew(blank().arrays, *own), solve, renew)
