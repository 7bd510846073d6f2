"""Sharing a clustered weight among members, so that they finish together and little is sent.

Each member gets consecutive rows, and so mostly one cluster's. Its outliers, the cells with least
work for the inputs that they take, go to the leader, which has those inputs already.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from shardpipe.splits.sparse.cells import Cells, Floats

_ROUNDS = 4
_LEAST_LOAD, _MOST_LOAD = 0.25, 1.5
"""Of a member's share. Shares also stand for memory, which a slow link is no reason to exceed."""
_SNAP = 0.3
"""A border may move by this share of a member's rows, to lie between two clusters."""


class Share(NamedTuple):
    rows: range
    given: tuple[int, ...]
    """The clusters of inputs that it is sent. The leader does the others' part of these rows."""


@lru_cache(maxsize=1024)
def share(cells: Cells, speeds: tuple[float, ...], price: float) -> tuple[Share, ...]:
    """The leader's comes first. Members beyond the rows that have weights get none.

    `price` is the time to send one input or output, as work for a member of the mean speed.
    """
    paces = np.array(speeds[: cells.height - cells.empty_rows]) * len(speeds) / sum(speeds)
    fair = paces / paces.sum() * cells.work(cells.whole)
    loads, outcomes = fair, []
    for _ in range(_ROUNDS):
        borders = _borders(cells, loads)
        outcomes += [
            _offload(cells, cuts, paces, price, _MOST_LOAD * fair[0])
            for cuts in (_snapped(cells, borders), borders)
        ]
        finishes = outcomes[-1].finishes
        loads = loads + (finishes @ paces / paces.sum() - finishes) * paces
        loads = loads.clip(_LEAST_LOAD * fair, _MOST_LOAD * fair)
    return min(outcomes, key=lambda outcome: outcome.cost).shares


class _Outcome(NamedTuple):
    cost: float
    """The last finish, and all time on the link once more: other requests want that too."""
    finishes: Floats
    shares: tuple[Share, ...]


def _borders(cells: Cells, loads: Floats) -> list[int]:
    work = np.cumsum([0, *(np.diff(cells.edges) * cells.row_work.sum(axis=1))])
    wanted = np.cumsum(loads[:-1]) / loads.sum() * work[-1]
    return _apart(cells, np.rint(np.interp(wanted, work, cells.edges)).astype(int).tolist())


def _snapped(cells: Cells, borders: list[int]) -> list[int]:
    inner = []
    for before, border, after in zip(borders, borders[1:], borders[2:], strict=False):
        edge = int(cells.edges[np.abs(cells.edges - border).argmin()])
        is_near = -_SNAP * (border - before) <= edge - border <= _SNAP * (after - border)
        inner.append(edge if is_near else border)
    return _apart(cells, inner)


def _apart(cells: Cells, inner: list[int]) -> list[int]:
    """With both ends, and a row that has weights for every member."""
    borders = [cells.empty_rows]
    for index, border in enumerate(inner):
        borders.append(min(max(border, borders[-1] + 1), cells.height - len(inner) + index))
    return [0, *borders[1:], cells.height]


def _offload(
    cells: Cells, borders: list[int], paces: Floats, price: float, most_work: float
) -> _Outcome:
    """Move cells to the leader, the thinnest first, and stop where that is best."""
    work = np.array([cells.overlaps(*rows) @ cells.row_work for rows in pairwise(borders)])
    is_sent = work > 0
    is_sent[0] = False
    is_movable = is_sent.copy()
    is_movable[np.arange(len(work)), work.argmax(axis=1)] = False
    members, clusters = is_movable.nonzero()
    order = np.argsort(work[is_movable] / cells.columns[clusters], kind="stable")
    members, clusters = members[order], clusters[order]

    # By the number of cells moved, and the member.
    moved, unsent = np.zeros((2, len(order) + 1, len(work)))
    steps = np.arange(1, len(order) + 1)
    moved[steps, members], moved[steps, 0] = -work[members, clusters], work[members, clusters]
    unsent[steps, members] = cells.columns[clusters]
    loads = work.sum(axis=1) + moved.cumsum(axis=0)
    sending = (is_sent @ cells.columns - unsent.cumsum(axis=0)) * price
    returning = np.array([0, *np.diff(borders[1:])]) * price
    # The leader's link carries one member's inputs after another's.
    finishes = sending.cumsum(axis=1) + loads / paces + returning
    costs = finishes.max(axis=1) + sending.sum(axis=1) + returning.sum()
    costs[1:][loads[1:, 0] > most_work] = np.inf

    best = int(costs.argmin())
    is_sent[members[:best], clusters[:best]] = False
    is_sent[0] = True
    shares = (
        Share(range(*rows), tuple(np.flatnonzero(sent).tolist()))
        for rows, sent in zip(pairwise(borders), is_sent, strict=True)
    )
    return _Outcome(float(costs[best]), finishes[best], tuple(shares))
