"""The family-wise error rate, from the largest statistic of each permutation."""

from bidslin.corrections import Correction

CORRECTION = Correction(
    name="voxel",
    help="FWE of voxels, by permutation",
    position=3,
    label="voxel FWE",
    describe=lambda sidecar: "the maximum",
)
