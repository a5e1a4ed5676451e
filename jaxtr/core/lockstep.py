"""A pass with no inner loop, for the members of a batch that go side by side.

Under vmap each loop turns until its slowest member is done, and on an accelerator the host reads a
flag at each turn. Here a loop is written out for a few turns instead. A member that needs more
waits at its point, and takes them in the next pass, so it does all that it would do alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core.arrays import select
from jaxtr.core.loops import once

T = TypeVar("T")


class Paused(NamedTuple):
    """Where a member's loops stood at the end of a pass."""

    waiting: Array  # one had not ended
    loops: list[tuple[Array, Any]]  # for each, whether it is to be resumed, and its carry


class Lockstep:
    """Stands in for `lax.while_loop` in one pass. Without `before`, it only finds shapes."""

    def __init__(self, before: Paused | None) -> None:
        self._before, self._loops = before, list[tuple[Array, Any]]()
        self.waiting = jnp.asarray(False)

    def loop(self, going: Callable[[T], Array], turn: Callable[[T], T], start: T, turns: int) -> T:
        """The carry after so many turns. A loop with others inside it takes one."""
        place, carry = len(self._loops), start
        if self._before is not None:
            carry = select(*self._before.loops[place], start)
        # After a loop that has not ended, the start of this one means nothing.
        reached = ~self.waiting
        self._loops.append((reached, carry))
        for _ in range(1 if self._before is None else turns):
            on, after = once(going(carry)), turn(carry)
            inside = self._loops[place + 1 :]
            held = on & self.waiting if inside else False
            self._loops[place + 1 :] = [(resumed & held, own) for resumed, own in inside]
            carry = select(on & ~self.waiting if inside else on, after, carry)
            carry = once(lax.optimization_barrier(carry))  # a GPU's program compiles a third sooner
        self._loops[place], self.waiting = (reached, carry), once(~reached | going(carry))
        return carry

    @property
    def paused(self) -> Paused:
        return Paused(self.waiting, [(on & self.waiting, carry) for on, carry in self._loops])


def while_loop(
    lockstep: Lockstep | None,
    going: Callable[[T], Array],
    turn: Callable[[T], T],
    start: T,
    turns: int,
) -> T:
    if lockstep is None:
        return lax.while_loop(going, turn, start)
    return lockstep.loop(going, turn, start, turns)


def once_in(lockstep: Lockstep | None, tree: T) -> T:
    """With no loop to end its kernels, XLA would repeat much of a pass in each of them."""
    return tree if lockstep is None else once(tree)
