"""All-resolutions inference, against closed testing by brute force and against nilearn."""

import itertools

import nibabel as nib
import numpy as np
import pytest
from nilearn.glm import cluster_level_inference
from scipy import ndimage, stats

from bidslin.stats.inference.true_discoveries import least_active


def closed_testing(p, members, alpha):
    """The set's size, less the most that it shares with any set which Simes' test does not reject."""
    most_inactive = 0
    for size in range(1, len(p) + 1):
        for subset in itertools.combinations(range(len(p)), size):
            if (np.sort(p[list(subset)]) > alpha * np.arange(1, size + 1) / size).all():
                most_inactive = max(most_inactive, len(members.intersection(subset)))
    return len(members) - most_inactive


@pytest.mark.parametrize("alpha", [0.05, 0.25])
def test_the_bounds_are_those_of_closed_testing(alpha):
    rng, partial = np.random.default_rng(0), 0
    for _ in range(60):
        count = rng.integers(1, 9)
        p = rng.choice([alpha, 2 * alpha, 1]) * rng.random(count) ** rng.choice([1, 3])
        p[rng.integers(count)] = rng.choice([0, 1, p[0]])
        labels = rng.integers(0, 3, count)
        bounds = least_active(p, labels, alpha)
        for label in range(1, labels.max() + 1):
            members = set(np.flatnonzero(labels == label))
            assert bounds[label] == closed_testing(p, members, alpha)
            partial += 0 < bounds[label] < len(members)
    assert partial > 10


def test_the_bounds_are_nilearns():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((12, 12, 12))
    z[:4, :4, :4] += 3.5
    z[8:, 8:, 8:] += 2.7
    labels = ndimage.label(z > 2.5)[0]
    mask = nib.Nifti1Image(np.ones(z.shape, np.uint8), np.eye(4))
    theirs = cluster_level_inference(nib.Nifti1Image(z, np.eye(4)), mask, threshold=2.5, alpha=0.05)
    ours = least_active(stats.norm.sf(z).ravel(), labels.ravel(), 0.05) / np.bincount(labels.ravel())
    assert 0.3 < ours[np.bincount(labels[labels > 0]).argmax()] < 1
    np.testing.assert_allclose(ours[labels], theirs.get_fdata(), atol=1e-6)
