"""Spectral co-clustering of a matrix's non-zero pattern, streamed a few rows at a time.

Rows and columns here are the axes as stored. Nodes with different processors must agree on every
label. So each sum is either of integers that are exact in float64, whatever order BLAS uses, or
strictly sequential.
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
"""Each call makes one pass over the matrix, yielding chunks of rows with 1 for each non-zero."""

MAX_SIDE = 2**16
"""The longest axis that is clustered. The vectors of a longer one exceed a job's memory."""

_SEED = 0
_VECTORS = 8  # The singular vectors that give each row and column its coordinates.
_PASSES = 4  # Of subspace iteration over the matrix.
_MAX_CLUSTERS = 24
_KMEANS_ITERATIONS = 8
_LEVELS = 2**20  # Vectors are rounded to integers up to this, so that their sums are exact.
_POINT_LEVELS = 2**12  # The same for the points of k-means, which are squared.
_MERGE_DISTANCE = 0.12
"""Two clusters are merged if their densities differ by less than this fraction of their sum."""
_DEVIATIONS = 2  # Non-zero counts within this many standard deviations differ only by chance.


class Clustering(NamedTuple):
    rows: Integers
    columns: Integers
    """The cluster label of each row, and of each column."""
    nonzeros: Integers  # The non-zero count for each pair of a row and a column cluster.


def cluster(pattern: Pattern, row_degrees: Integers, column_degrees: Integers) -> Clustering:
    """Clusters a pattern deterministically. A degree is a row's or column's non-zero count."""
    # Label 0 is for all-zero rows and columns. The others start from label 1.
    rows, columns = (np.minimum(degrees, 1) for degrees in (row_degrees, column_degrees))
    if max(len(rows), len(columns)) <= MAX_SIDE:
        row_points, column_points = _embed(pattern, row_degrees, column_degrees)
        rows[rows > 0] += _kmeans(row_points[rows > 0])
        columns[columns > 0] += _kmeans(column_points[columns > 0])
    nonzeros = np.zeros((rows.max() + 1, columns.max() + 1), np.int64)
    order, starts = np.argsort(columns), np.cumsum(sizes := np.bincount(columns)) - sizes
    for span, chunk in pattern():
        by_column = np.add.reduceat(chunk.take(order, axis=1), starts[sizes > 0], axis=1)
        np.add.at(nonzeros, np.ix_(rows[span], sizes > 0), by_column.astype(np.int64))
    shape = None
    while shape != nonzeros.shape:  # Merge on both axes until nothing changes.
        shape = nonzeros.shape
        rows, nonzeros = _merge(rows, nonzeros, has_empty=not row_degrees.all())
        columns, nonzeros = _merge(columns, nonzeros.T, has_empty=not column_degrees.all())
        nonzeros = nonzeros.T
    return Clustering(rows, columns, nonzeros)


def _embed(pattern: Pattern, row_sums: Integers, column_sums: Integers) -> tuple[_Floats, _Floats]:
    """The leading singular vectors of the degree-normalised pattern, by subspace iteration.

    The last pass leaves each scaled by its singular value, so that noise has little weight.
    """
    noise = random.Random(_SEED).randbytes(len(column_sums) * _VECTORS)
    columns = np.frombuffer(noise, np.uint8).reshape(-1, _VECTORS).astype(np.float64)
    rows = np.zeros((len(row_sums), _VECTORS))
    for _ in range(_PASSES):
        _orthonormalise(columns, column_sums)
        basis, columns = _quantise(columns, _LEVELS), np.zeros_like(columns)
        for span, chunk in pattern():
            rows[span] = np.rint(chunk @ basis / np.maximum(row_sums[span, None], 1))
            columns += chunk.T @ rows[span]
        columns /= np.maximum(column_sums[:, None], 1)
    return rows, columns


def _orthonormalise(vectors: _Floats, degrees: Integers) -> None:
    """Gram-Schmidt in place, also against the constant vector, which carries no information."""

    def dot(one: _Floats, other: _Floats) -> float:
        return float(np.cumsum(one * other * degrees)[-1])

    done = [np.full(len(degrees), 1 / math.sqrt(degrees.sum()))]
    for vector in vectors.T:
        for other in done:
            vector -= dot(vector, other) * other
        vector /= math.sqrt(dot(vector, vector)) or 1
        done.append(vector)


def _quantise(values: _Floats, levels: int) -> _Floats:
    values *= levels / (max(values.max(), -values.min()) or 1)
    return np.rint(values, out=values)


def _kmeans(points: _Floats) -> Integers:
    """Labels points by k-means, with seeded k-means++ initialisation."""
    points, rng = _quantise(points, _POINT_LEVELS), random.Random(_SEED)
    norms = np.einsum("ij,ij->i", points, points)
    labels, nearest = np.zeros(len(points), np.int64), np.full(len(points), np.inf)

    def assign_nearest(label: int, centre: _Floats) -> None:
        distances = norms - 2 * (points @ centre) + centre @ centre
        labels[distances < nearest] = label
        np.minimum(nearest, distances, out=nearest)

    assign_nearest(0, points[0])
    for label in range(1, _MAX_CLUSTERS):
        if (cumulative := np.cumsum(nearest))[-1]:
            chosen = cumulative.searchsorted(rng.randrange(int(cumulative[-1])), "right")
            assign_nearest(label, points[chosen])
    for _ in range(_KMEANS_ITERATIONS):
        sizes = np.bincount(labels)
        sums = np.array([np.bincount(labels, coordinates) for coordinates in points.T]).T
        nearest[:] = np.inf
        for label in np.flatnonzero(sizes).tolist():
            assign_nearest(label, np.rint(sums[label] / sizes[label]))
    return labels


def _merge(labels: Integers, nonzeros: Integers, has_empty: bool) -> tuple[Integers, Integers]:
    """Merges clusters that differ only by noise, and orders the rest so similar ones adjoin."""
    sizes = np.bincount(labels)
    groups = [[label] for label in np.flatnonzero(sizes).tolist() if label or not has_empty]
    while True:
        distances = _distances(groups, sizes, nonzeros)
        off_diagonal = distances + np.eye(len(groups))
        one, other = divmod(int(off_diagonal.argmin()), len(groups))
        if off_diagonal[one, other] >= _MERGE_DISTANCE:
            break
        groups[one] += groups.pop(other)
    order = [int(distances.max(axis=1).argmax())]
    while rest := [index for index in range(len(groups)) if index not in order]:
        order.append(rest[distances[order[-1], rest].argmin()])
    groups = ([[0]] if has_empty else []) + [groups[index] for index in order]
    renamed = np.zeros(len(sizes), np.int64)
    for label, group in enumerate(groups):
        renamed[group] = label
    return renamed[labels], np.array([nonzeros[group].sum(axis=0) for group in groups])


def _distances(groups: list[list[int]], sizes: Integers, nonzeros: Integers) -> _Floats:
    """Pairwise cluster distances: 0 for equal densities, 1 for disjoint non-zero patterns."""
    counts = np.array([nonzeros[group].sum(axis=0) for group in groups])
    lengths = np.array([sizes[group].sum() for group in groups])
    # Compare densities by cross-multiplying, and discount the noise of Poisson counts.
    scaled = counts[:, None] * lengths[:, None]
    mirrored = scaled.swapaxes(0, 1)
    variance = (counts[:, None] + counts) * np.outer(lengths, lengths)[..., None].astype(float)
    excess = np.abs(scaled - mirrored) - (_DEVIATIONS * np.sqrt(variance)).astype(np.int64)
    return np.asarray(excess.clip(0).sum(axis=2) / (scaled + mirrored).sum(axis=2))
