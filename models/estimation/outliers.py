"""A few values far above all the others, as a slip of the unit gives."""

import numpy as np

_LEAST_VALUES = 6


def outlying_samples(values: np.ndarray) -> np.ndarray:
    """Blooms are real: among 53 stations of Tampa Bay and the Chesapeake, the widest such gap is 3.8 times."""
    return _far_above(values, gap=4, medians=10, share=0.02)


def outlying_loads(values: np.ndarray) -> np.ndarray:
    """Among one source's. A flood takes a load much further from its median than a bloom takes chlorophyll."""
    return _far_above(values, gap=8, medians=50, share=0.1)


def _far_above(values: np.ndarray, gap: float, medians: float, share: float) -> np.ndarray:
    """Those of the highest `share` that are over so many `medians`, and `gap` times as large as all below them."""
    ranked = np.sort(values[values > 0])[::-1]
    if len(ranked) < _LEAST_VALUES:
        return np.zeros(len(values), bool)
    highest = ranked[: max(2, int(share * len(ranked)))]
    is_apart = (highest >= gap * ranked[1 : len(highest) + 1]) & (highest >= medians * np.median(ranked))
    return values >= highest[is_apart].min(initial=np.inf)
