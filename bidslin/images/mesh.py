"""Triangle meshes, and Gaussian smoothing along them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy import sparse, special

from bidslin.errors import InputError
from bidslin.images.checksums import checksum
from bidslin.images.files import load_image
from bidslin.images.geometry import Paths
from bidslin.images.volume import FWHM_PER_SD
from bidslin.stats.blocks import Array, Smoother, spans

FSAVERAGE5_VERTICES = 10242
# More subjects would hardly change the mean shape, and each costs a file to read in every process.
_MOST_SUBJECTS_IN_MEAN = 20


@dataclass(frozen=True)
class Mesh:
    """A surface: `points` (vertices, 3) in mm, and `triangles` (faces, 3) of vertex numbers."""

    points: Array
    triangles: Array

    def _inside(self, shapes: Array, vertices: Array) -> Array:
        """The triangles or sides whose corners are all among `vertices`, renumbered by position in it."""
        position = np.full(len(self.points), -1, np.int32)
        position[vertices] = np.arange(len(vertices))
        corners = position[shapes]
        return corners[(corners >= 0).all(axis=1)]

    def edges(self, vertices: Array) -> tuple[Array, Array]:
        """Neighbours (2, edges) among `vertices`, by position in it, and their distances in mm."""
        # A side counts without its triangle's third corner, or a thin cluster would fall apart.
        sides = self._inside(self.triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), vertices)
        sides = np.sort(sides, axis=1).astype(np.int64)
        # One number for each pair makes duplicates quick to find.
        codes = np.unique(sides[:, 0] * len(vertices) + sides[:, 1])
        pairs = np.array(np.divmod(codes, len(vertices)), np.int32)
        points = self.points[vertices]
        return pairs, np.linalg.norm(points[pairs[0]] - points[pairs[1]], axis=1)

    def _laplacian(self, vertices: Array) -> sparse.csr_array:
        """The cotangent Laplace-Beltrami operator, with no flow across the border of `vertices`."""
        triangles = self._inside(self.triangles, vertices)
        count = len(vertices)
        corners = self.points[vertices][triangles]
        facing = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
        areas = np.linalg.norm(np.cross(facing[:, 0], facing[:, 1]), axis=1) / 2
        # Slivers would make the operator needlessly stiff.
        areas = np.maximum(areas, 0.02 * (facing**2).sum(axis=2).max(axis=1) + 1e-12)
        entries = np.einsum("tax,tbx->tab", facing, facing) / (4 * areas[:, None, None])
        ends = (np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel())
        stiffness = sparse.csr_array((entries.ravel(), ends), shape=(count, count))
        mass = np.bincount(triangles.ravel(), np.repeat(areas / 3, 3), count)
        return sparse.diags_array(1 / np.maximum(mass, 0.05 * mass.mean() + 1e-12)) @ stiffness

    def smoother(self, vertices: Array, fwhm: float) -> Smoother:
        """Heat diffusion for the time that spreads a point to `fwhm`, as a Chebyshev series."""
        laplacian = self._laplacian(vertices)
        fastest = max(float(abs(laplacian).sum(axis=1).max()), 1e-12)
        reach = (fwhm / FWHM_PER_SD) ** 2 / 2 * fastest / 2
        weights = 2 * special.ive(np.arange(int(5 * np.sqrt(reach)) + 8), reach)
        weights[0] /= 2
        weights = weights[: max(2, np.count_nonzero(weights > 1e-5))]
        weights = (weights / weights.sum()).astype(np.float32)
        doubled = (2 * sparse.eye_array(len(vertices)) - laplacian * (4 / fastest)).tocsr().astype(np.float32)

        def smooth(rows: Array) -> Array:
            result = np.empty(rows.shape, np.float32)
            for span in spans(len(rows), 16):
                # Rounding in the long recursion then scales with the signal, not with the baseline.
                level = rows[span].mean(axis=1, keepdims=True)
                before = np.ascontiguousarray((rows[span] - level).T, dtype=np.float32)
                now = doubled @ before / 2
                total = weights[0] * before + weights[1] * now
                for weight in weights[2:]:
                    before, now = now, np.subtract(doubled @ now, before, out=before)
                    total += weight * now
                result[span] = total.T + level
            return result

        return smooth


def _read_mesh(path: Path) -> Mesh:
    image = load_image(path)
    pointsets, triangles = [], []
    if hasattr(image, "get_arrays_from_intent"):
        pointsets = image.get_arrays_from_intent("pointset")
        triangles = image.get_arrays_from_intent("triangle")
    if not pointsets or not triangles:
        raise InputError(f"{path}: holds no mesh. Give a GIFTI surface, such as *_midthickness.surf.gii.")
    return Mesh(np.asarray(pointsets[0].data, dtype=float), np.asarray(triangles[0].data, dtype=np.int64))


@lru_cache(maxsize=8)
def load_mesh(paths: Paths) -> Mesh:
    """The mean of one or more GIFTI surfaces: white and pial give the mid-thickness."""
    meshes = [_read_mesh(path) for path in paths]
    return Mesh(np.mean([mesh.points for mesh in meshes], axis=0), meshes[-1].triangles)


def _laid_onto(points: Array, target: Array) -> Array:
    """The points, shifted and turned to lie as near to `target` as they can (Kabsch's method)."""
    centred = points - points.mean(axis=0)
    left, _, right = np.linalg.svd(centred.T @ (target - target.mean(axis=0)))
    left[:, -1] *= np.sign(np.linalg.det(left @ right))  # never a mirror image
    return centred @ left @ right + target.mean(axis=0)


@lru_cache(maxsize=4)
def mean_shape(paths: Paths) -> Mesh:
    """The mean of several subjects' surfaces, with the differences in head position taken out."""
    first = _read_mesh(paths[0])
    aligned, as_scanned = first.points.copy(), first.points.copy()
    for path in paths[1:]:
        points = _read_mesh(path).points
        aligned += _laid_onto(points, first.points)
        as_scanned += points
    # Figures then show the average head position, not the first subject's.
    return Mesh(_laid_onto(aligned / len(paths), as_scanned / len(paths)), first.triangles)


def subject_of(meshes: Mapping[str, Paths]) -> str | None:
    """The subject that the files of the hemispheres' meshes are named for."""
    match = re.match(r"sub-([^_]+)_", next(iter(meshes.values()))[0].name)
    return match[1] if match else None


def are_copies(meshes: Sequence[Mapping[str, Paths]]) -> bool:
    """Whether all have the same content, as when a template was copied into each subject's folder."""
    first, *others = meshes
    for other in others:
        for side, paths in first.items():
            if paths != other[side] and list(map(checksum, paths)) != list(map(checksum, other[side])):
                return False
    return True


def files_for_mean(meshes: Sequence[Mapping[str, Paths]]) -> dict[str, Paths]:
    """Each hemisphere's files of a limited number of subjects, taken evenly from all."""
    count = min(len(meshes), _MOST_SUBJECTS_IN_MEAN)
    chosen = [meshes[number * len(meshes) // count] for number in range(count)]
    files = {}
    for side in sorted(meshes[0]):
        files[side] = tuple(dict.fromkeys(path for mesh in chosen for path in mesh[side]))
    return files


def bundled_fsaverage5() -> dict[str, Paths]:
    """The files of fsaverage5's white and pial surfaces, by hemisphere."""
    from nilearn.datasets import fetch_surf_fsaverage  # fsaverage5 ships with nilearn: nothing is fetched

    files = fetch_surf_fsaverage("fsaverage5")
    return {
        "L": (Path(files["white_left"]), Path(files["pial_left"])),
        "R": (Path(files["white_right"]), Path(files["pial_right"])),
    }
