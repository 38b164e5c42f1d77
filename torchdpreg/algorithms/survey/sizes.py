"""The sizes of a column's many levels, estimated from their noisy counts."""

import numpy as np

# A count of this many noise scales is taken as it is. Smaller ones are binned this finely.
CLEAR, BINS_PER_SCALE = 6, 8
# After this many steps, thousands of empty levels each keep under a tenth of a noise scale.
EM_STEPS = 300
# No level is given fewer rows, so that each has a positive rate.
LEAST_ROWS = 0.5


def denoised(counts: np.ndarray, noise: float) -> np.ndarray:
    """Each level's expected rows, under the distribution of sizes that fits all counts best.

    Cutting the counts off at zero would give thousands of empty levels a large part of the rows.
    """
    small, sizes = counts < CLEAR * noise, counts.copy()
    scores = np.rint(np.maximum(counts[small] / noise, -CLEAR) * BINS_PER_SCALE) / BINS_PER_SCALE
    seen, places, times = np.unique(scores, return_inverse=True, return_counts=True)
    grid = np.arange(0, 2 * CLEAR, 0.5)
    likelihood = np.exp(-0.5 * (seen[:, None] - grid) ** 2)
    posterior = likelihood / likelihood.sum(axis=1, keepdims=True)
    for _ in range(EM_STEPS):
        posterior = likelihood * (times @ posterior)
        posterior /= posterior.sum(axis=1, keepdims=True)
    sizes[small] = noise * (posterior @ grid)[places]
    return sizes.clip(LEAST_ROWS)


def unselected(counts: dict[str, float], noise: float, threshold: float) -> dict[str, float]:
    """Counts that were shown for passing a threshold, less the luck that it took.

    By Stein's lemma, their noise sums to its variance times their density at the threshold. That
    is about one noise scale for each count that lies within one scale of it.
    """
    return {
        text: count - min(noise, count / 2) * (count < threshold + noise)
        for text, count in counts.items()
    }
