"""Searches that share their runs, with plain numbers for wishes."""

import threading
import time
from functools import partial

import pytest

from batchfit.ensemble.side_by_side import MOST_VALUES, ask, side_by_side


def lowest_first(served, wishes):
    served.append(wishes)
    return {k: -wish for k, wish in enumerate(wishes) if wish == min(wishes)}


def asking(serve, wishes, delay=0.0):
    time.sleep(delay)
    return [ask(wish, serve) for wish in wishes]


@pytest.mark.parametrize("delays", [(0, 0, 0.05), (0.05, 0, 0)])
def test_the_runs_do_not_depend_on_the_timing(delays):
    serve, wishes = partial(lowest_first, served := []), [[1, 5], [5], [2, 1, 5]]
    found = side_by_side(
        [partial(asking, serve, *own) for own in zip(wishes, delays, strict=True)], serve, 1
    )
    assert found == [[-1, -5], [-5], [-2, -1, -5]]
    assert served == [[1, 5, 2], [5, 5, 2], [5, 5, 1], [5, 5, 5]]


def test_large_searches_go_two_at_a_time_and_inner_ones_take_turns():
    serve = partial(lowest_first, served := [])
    inner = partial(side_by_side, [partial(asking, serve, [k]) for k in (1, 2)], serve, 1)
    assert side_by_side([inner] * 4, serve, MOST_VALUES) == [[[-1], [-2]]] * 4
    assert served == [[1, 1], [2, 2]] * 2


def test_an_error_or_an_interrupt_ends_every_search():
    def interrupted(wishes):
        raise KeyboardInterrupt

    before, serve = threading.active_count(), partial(lowest_first, [])
    endless = partial(asking, serve, range(10**9))
    with pytest.raises(ZeroDivisionError):
        side_by_side([endless, lambda: ask(3, serve) / 0, endless], serve, 1)
    with pytest.raises(KeyboardInterrupt):
        side_by_side([endless] * 5, interrupted, 1)
    assert threading.active_count() <= before
