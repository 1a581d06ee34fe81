"""The name that a user probably meant."""

import difflib
from collections.abc import Callable, Iterable


def did_you_mean(
    given: object,
    known: Iterable[object],
    *,
    fold: Callable[[object], str] = str,
    show: Callable[[object], str] = repr,
    cutoff: float = 0.6,
) -> str:
    """A question to append to a message, with a space before it, or "" if no name is near.

    Names are compared as `fold` spells them, and `cutoff` is the least likeness, from 0 to 1.
    """
    folded = {fold(name): name for name in known}
    near = difflib.get_close_matches(fold(given), folded, n=1, cutoff=cutoff)
    return f" Did you mean {show(folded[near[0]])}?" if near else ""
