"""Extends a set of orthonormal rows until it holds some further vectors."""

import numpy as np

_MOST_EXACT = 96  # rows or columns, up to which all of the directions are found at once
_SKETCH = 48  # random combinations of the vectors in the first sketch; each further one has half as many again
_SLACK = 0.5  # of what is allowed: what the sketches may miss, which leaves room to drop the least directions


def _outside(span: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Orthonormal rows, which with `span` hold these ones."""
    for _ in range(2):
        rows = np.linalg.qr((rows - rows @ span.T @ span).T)[0].T
    return rows


def _sketched(span: np.ndarray, vectors: np.ndarray, allowed: float) -> np.ndarray:
    """Orthonormal rows that leave no more than `allowed` of vectors which are orthogonal to `span`."""
    generator, known, count = np.random.default_rng(0), len(span), _SKETCH
    most, left = min(known + len(vectors), span.shape[1]), vectors.copy()
    while len(span) < most and np.linalg.norm(left) > allowed:
        mixes = generator.normal(size=(min(count, most - len(span)), len(left)))
        new = _outside(span, mixes @ left)
        left -= left @ new.T @ new
        span, count = np.r_[span, new], count + count // 2
    return span[known:]


def extended(span: np.ndarray, vectors: np.ndarray, allowed: float) -> np.ndarray:
    """`span`, with as few more rows as it takes to leave no more of the vectors than `allowed`."""
    vectors = vectors - vectors @ span.T @ span
    if np.linalg.norm(vectors) <= allowed or len(span) == span.shape[1]:
        return span
    if min(vectors.shape) <= _MOST_EXACT:
        tall = np.linalg.qr(vectors, "r") if len(vectors) > vectors.shape[1] else vectors
        _, sizes, directions = np.linalg.svd(tall, full_matrices=False)
    else:
        rows = _sketched(span, vectors, _SLACK * allowed)
        _, sizes, turned = np.linalg.svd(np.linalg.qr(vectors @ rows.T, "r"), full_matrices=False)
        directions = turned @ rows
    is_kept = (sizes[::-1] ** 2).cumsum()[::-1] > (1 - _SLACK**2) * allowed**2
    return np.r_[span, _outside(span, directions[is_kept][: span.shape[1] - len(span)])]
