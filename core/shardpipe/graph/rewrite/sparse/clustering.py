"""Spectral co-clustering of where a matrix's non-zero weights are, a few lines at a time.

Nodes with different processors must agree on every label. So a sum is either of whole numbers
small enough for float64, which is exact in whatever order a BLAS takes it, or strictly in order.
"""

import math
import random
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

Integers = npt.NDArray[np.int64]
_Floats = npt.NDArray[np.float64]
Pattern = Callable[[], Iterator[tuple[slice, _Floats]]]
"""Each call passes over the matrix once: some of its lines, with 1 for a weight and 0 for none."""

MAX_SIDE = 2**16
"""The vectors of a longer side would not fit a job's memory."""

_SEED = 0
_VECTORS = 8
_PASSES = 4
_MOST_CLUSTERS = 24
_MEANS_ROUNDS = 8
_LEVELS = 2**20
_POINT_LEVELS = 2**12
_ALIKE = 0.12
"""Two clusters are one if their densities differ by less than this share of their sum."""
_DEVIATIONS = 2
"""Of a cell's count, by which two clusters may differ by chance."""


class Clustering(NamedTuple):
    lines: Integers
    places: Integers
    """The cluster of each index of the first axis, and of the second."""
    nonzeros: Integers
    """By the clusters of both."""


def cluster(pattern: Pattern, line_degrees: Integers, place_degrees: Integers) -> Clustering:
    """The degrees count the weights of each line and place. The same pattern gives the same."""
    lines, places = (np.minimum(degrees, 1) for degrees in (line_degrees, place_degrees))
    if max(len(lines), len(places)) <= MAX_SIDE:
        line_points, place_points = _embed(pattern, line_degrees, place_degrees)
        lines[lines > 0] += _means(line_points[lines > 0])
        places[places > 0] += _means(place_points[places > 0])
    nonzeros = np.zeros((lines.max() + 1, places.max() + 1), np.int64)
    order, starts = np.argsort(places), np.cumsum(sizes := np.bincount(places)) - sizes
    for taken, chunk in pattern():
        by_place = np.add.reduceat(chunk.take(order, axis=1), starts[sizes > 0], axis=1)
        np.add.at(nonzeros, np.ix_(lines[taken], sizes > 0), by_place.astype(np.int64))
    shape = None
    while shape != nonzeros.shape:
        shape = nonzeros.shape
        lines, nonzeros = _tidied(lines, nonzeros, has_empty=not line_degrees.all())
        places, nonzeros = _tidied(places, nonzeros.T, has_empty=not place_degrees.all())
        nonzeros = nonzeros.T
    return Clustering(lines, places, nonzeros)


def _embed(
    pattern: Pattern, line_degrees: Integers, place_degrees: Integers
) -> tuple[_Floats, _Floats]:
    """The leading singular vectors of the degree-normalised pattern, by subspace iteration.

    The last pass leaves each scaled by its singular value, so that those of noise count little.
    """
    noise = random.Random(_SEED).randbytes(len(place_degrees) * _VECTORS)
    places = np.frombuffer(noise, np.uint8).reshape(-1, _VECTORS).astype(np.float64)
    lines = np.zeros((len(line_degrees), _VECTORS))
    for _ in range(_PASSES):
        _orthonormalise(places, place_degrees)
        basis, places = _rounded(places, _LEVELS), np.zeros_like(places)
        for taken, chunk in pattern():
            lines[taken] = np.rint(chunk @ basis / np.maximum(line_degrees[taken, None], 1))
            places += chunk.T @ lines[taken]
        places /= np.maximum(place_degrees[:, None], 1)
    return lines, places


def _orthonormalise(vectors: _Floats, degrees: Integers) -> None:
    """In place. Also against the constant vector, which leads and tells nothing."""

    def dot(one: _Floats, other: _Floats) -> float:
        return float(np.cumsum(one * other * degrees)[-1])

    done = [np.full(len(degrees), 1 / math.sqrt(degrees.sum()))]
    for vector in vectors.T:
        for other in done:
            vector -= dot(vector, other) * other
        vector /= math.sqrt(dot(vector, vector)) or 1
        done.append(vector)


def _rounded(values: _Floats, levels: int) -> _Floats:
    values *= levels / (max(values.max(), -values.min()) or 1)
    return np.rint(values, out=values)


def _means(points: _Floats) -> Integers:
    """Labels by k-means, begun with seeded centres that lie far apart."""
    points, chance = _rounded(points, _POINT_LEVELS), random.Random(_SEED)
    norms = np.einsum("ij,ij->i", points, points)
    labels, nearest = np.zeros(len(points), np.int64), np.full(len(points), np.inf)

    def offer(label: int, centre: _Floats) -> None:
        distances = norms - 2 * (points @ centre) + centre @ centre
        labels[distances < nearest] = label
        np.minimum(nearest, distances, out=nearest)

    offer(0, points[0])
    for label in range(1, _MOST_CLUSTERS):
        if (odds := np.cumsum(nearest))[-1]:
            offer(label, points[odds.searchsorted(chance.randrange(int(odds[-1])), "right")])
    for _ in range(_MEANS_ROUNDS):
        sizes = np.bincount(labels)
        sums = np.array([np.bincount(labels, coordinates) for coordinates in points.T]).T
        nearest[:] = np.inf
        for label in np.flatnonzero(sizes).tolist():
            offer(label, np.rint(sums[label] / sizes[label]))
    return labels


def _tidied(labels: Integers, nonzeros: Integers, has_empty: bool) -> tuple[Integers, Integers]:
    """Joins the clusters that only noise tells apart, and makes neighbours of like ones."""
    sizes = np.bincount(labels)
    groups = [[label] for label in np.flatnonzero(sizes).tolist() if label or not has_empty]
    while True:
        distances = _distances(groups, sizes, nonzeros)
        apart = distances + np.eye(len(groups))
        one, other = divmod(int(apart.argmin()), len(groups))
        if apart[one, other] >= _ALIKE:
            break
        groups[one] += groups.pop(other)
    row = [int(distances.max(axis=1).argmax())]
    while rest := [index for index in range(len(groups)) if index not in row]:
        row.append(rest[distances[row[-1], rest].argmin()])
    groups = ([[0]] if has_empty else []) + [groups[index] for index in row]
    renamed = np.zeros(len(sizes), np.int64)
    for label, group in enumerate(groups):
        renamed[group] = label
    return renamed[labels], np.array([nonzeros[group].sum(axis=0) for group in groups])


def _distances(groups: list[list[int]], sizes: Integers, nonzeros: Integers) -> _Floats:
    """For each pair: 0 if they have weights in the same cells alike, and 1 if in none of them."""
    counts = np.array([nonzeros[group].sum(axis=0) for group in groups])
    lengths = np.array([sizes[group].sum() for group in groups])
    scaled = counts[:, None] * lengths[:, None]
    mirrored = scaled.swapaxes(0, 1)
    variance = (counts[:, None] + counts) * np.outer(lengths, lengths)[..., None].astype(float)
    excess = np.abs(scaled - mirrored) - (_DEVIATIONS * np.sqrt(variance)).astype(np.int64)
    return np.asarray(excess.clip(0).sum(axis=2) / (scaled + mirrored).sum(axis=2))
