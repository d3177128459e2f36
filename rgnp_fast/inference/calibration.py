"""The factor that makes two deviations cover the errors in a few solved cases."""

import numpy as np

_COVERED = 0.96
_MOST_VALUES = 50_000


def factor(ratios: np.ndarray, cases: np.ndarray) -> float:
    """From each value's error over its deviation, and the index of its case.

    Errors go together within a case, so one bad case in twenty can decide the quantile. A bootstrap
    over cases measures that, and the factor moves from 1 only as far as the evidence supports.
    """
    order = ratios.argsort()[:: 1 + len(ratios) // _MOST_VALUES]
    logs = np.log(np.maximum(ratios[order] / 2, 1e-6))
    labels, cases = np.unique(cases[order], return_inverse=True)
    counts = np.random.default_rng(0).multinomial(len(labels), [1 / len(labels)] * len(labels), 100)

    def quantile(weights: np.ndarray) -> float:
        cumulative = weights[cases].cumsum()
        return logs[np.searchsorted(cumulative, _COVERED * cumulative[-1])]

    estimate, doubt = quantile(np.ones(len(labels))), 1.5 * np.std([quantile(c) for c in counts])
    return float(np.exp(estimate - doubt**2 / estimate)) if abs(estimate) > doubt else 1.0
