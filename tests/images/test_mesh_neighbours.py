"""Two vertices that share a side are neighbours, whatever becomes of their triangles' third corners."""

import nibabel as nib
import numpy as np
from scipy.sparse.csgraph import connected_components
from surface_support import flat_mesh

from bidslin.images.surface import Surface
from bidslin.stats.inference.clusters import label_clusters
from bidslin.steps.inference.correcting import _pairs_among


def test_clusters_on_a_mesh_are_the_connected_parts_of_what_survives(tmp_path):
    path = flat_mesh(tmp_path / "sub-01_midthickness.surf.gii")
    touches = np.zeros((400, 400), bool)
    for corners in nib.load(path).darrays[1].data:
        touches[np.ix_(corners, corners)] = True
    kept = np.random.default_rng(0).random(400) < 0.35
    count, parts = connected_components(touches[np.ix_(kept, kept)])

    surface = Surface({"L": 400}).with_meshes({"L": (path,)})
    labels = label_clusters(np.ones(400), kept, _pairs_among(surface, kept))[kept]
    assert len(set(labels)) == count
    assert len(set(zip(labels, parts))) == count
