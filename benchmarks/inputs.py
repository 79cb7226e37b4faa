"""The benchmarks' inputs, each made once."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path

import nibabel as nib
import numpy as np
from isal import igzip

from bidslin.simulate.fmri import SPACE, Brain, simulate_fmri
from bidslin.simulate.signals import fmri_noise
from bidslin.simulate.study import Study, write_participants

BOLD = "derivatives/*/sub-*/func/*_bold.nii.gz"


def cached(folder: Path, make: Callable[[Path], object]) -> Path:
    if not (folder / ".complete").exists():
        shutil.rmtree(folder, ignore_errors=True)
        make(folder)
        (folder / ".complete").touch()
    return folder


def simulated(folder: Path, **options: object) -> Path:
    """A study whose effects vary all over the brain: its many clusters are the harder case to time."""
    return cached(folder, lambda out_dir: simulate_fmri(Study(out_dir=out_dir, vary_in="brain", **options)))


def whole_brain(data: Path, volumes: int = 300, runs: int = 1, **options: object) -> Path:
    """97 x 115 x 97 voxels, of which 235,375 are in the mask."""
    name = "-".join(map(str, ["brain", volumes, runs, *options.values()]))
    return simulated(
        data / name, subjects=1, runs=runs, volumes=volumes, voxel_size=2.0, conditions=4, **options
    )


def as_float32(bids: Path) -> Path:
    def convert(folder: Path) -> None:
        shutil.copytree(bids, folder, copy_function=os.link, ignore=shutil.ignore_patterns(".complete"))
        path = next(folder.glob(BOLD))
        image = nib.load(path)
        values = np.asarray(image.dataobj).astype(np.float32)
        # Resampled data fill the whole mantissa, which makes them much harder to compress.
        values += np.random.default_rng(0).random(values.shape[::-1], dtype=np.float32).T
        converted = nib.Nifti1Image(values, image.affine)
        converted.header["pixdim"][4] = 2
        path.unlink()
        with igzip.open(path, "wb", 1) as stream:
            stream.write(converted.to_bytes())

    return cached(bids.with_name(bids.name + "-float32"), convert)


def with_conditions(bids: Path, count: int) -> Path:
    """The same images, with an event every 5 s that is dealt to one of so many conditions in turn."""

    def relabel(folder: Path) -> None:
        shutil.copytree(bids, folder, copy_function=os.link, ignore=shutil.ignore_patterns(".complete"))
        seconds = 2 * nib.load(next(folder.glob(BOLD))).shape[3]
        onsets = np.arange(5, seconds - 15, 5)
        kinds = np.random.default_rng(0).permutation(len(onsets)) % count
        rows = [f"{onset}\t1\tkind{kind:03}\n" for onset, kind in zip(onsets, kinds)]
        for path in folder.glob("sub-*/func/*_events.tsv"):
            path.unlink()
            path.write_text("".join(["onset\tduration\ttrial_type\n", *rows]))

    return cached(bids.with_name(f"{bids.name}-conditions-{count}"), relabel)


def group_maps(data: Path, subjects: int, visits: int = 1, voxel_size: float = 2.0) -> Path:
    """Effect and variance maps, with unequal variances and real variance between subjects."""

    def write(folder: Path) -> None:
        study = Study(out_dir=folder, subjects=subjects, voxel_size=voxel_size)
        brain = Brain(study)
        smooth = brain.grid.smoother(6.0)
        for subject, label in enumerate(study.labels):
            rng = study.rng(subject)
            variance = rng.uniform(0.03, 0.3) * (1 + 0.1 * brain.smooth_field(rng)) ** 2
            fields = smooth(rng.standard_normal((visits + 1, len(variance))))
            own, *noises = fields / fields.std()
            for visit, noise in enumerate(noises, 1):
                effect = brain.regions["face"] + np.sqrt(0.1) * own + np.sqrt(variance) * noise
                scan = f"sub-{label}_ses-{visit}" if visits > 1 else f"sub-{label}"
                for stat, values in (("effect", effect), ("variance", variance)):
                    name = f"{scan}_task-a_{SPACE}_contrast-c_stat-{stat}_statmap.nii.gz"
                    brain.write_map(folder / f"sub-{label}" / name, values)
        brain.write_map(folder / "mask.nii.gz", np.ones(brain.grid.n_features, bool))
        write_participants(study)

    size = "" if voxel_size == 2 else f"-{voxel_size:g}mm"
    return cached(data / f"maps-{subjects}x{visits}{size}", write)


def linked_maps(data: Path, subjects: int, voxel_size: float = 2.0) -> Path:
    """The maps of 100 distinct subjects, linked in turn under many names. Each name has its own age."""
    pool = group_maps(data, 100, voxel_size=voxel_size)
    originals = sorted(pool.glob("sub-*"))

    def link(folder: Path) -> None:
        rng = np.random.default_rng(0)
        rows = ["participant_id\tgroup\tage\n"]
        for number in range(subjects):
            original, name = originals[number % len(originals)], f"sub-{number + 1:05}"
            (folder / name).mkdir(parents=True)
            for path in original.iterdir():
                os.link(path, folder / name / path.name.replace(original.name, name))
            rows.append(f"{name}\t{rng.choice(['control', 'patient'])}\t{rng.uniform(40, 80):.1f}\n")
        (folder / "participants.tsv").write_text("".join(rows))

    return cached(pool.with_name(f"{pool.name}-as-{subjects}"), link)


def many_subjects(data: Path, subjects: int) -> Path:
    """One tiny subject with two runs, linked under many names."""
    one = simulated(data / "tiny-1", subjects=1, shape=(10, 10, 10), volumes=60)

    def replicate(folder: Path) -> None:
        for path in (each for each in one.rglob("[!.]*") if each.is_file()):
            relative = str(path.relative_to(one))
            for name in {relative.replace("sub-01", f"sub-{number + 1:04}") for number in range(subjects)}:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                os.link(path, folder / name)

    return cached(data / f"subjects-{subjects}", replicate)


def grayordinates(data: Path) -> Path:
    """91,282 x 1,200 at TR 0.72, with a mesh of fsLR's size for each hemisphere."""
    from scipy.spatial import ConvexHull

    def write(folder: Path) -> None:
        simulate_fmri(Study(out_dir=folder, subjects=1, runs=1, volumes=1200, tr=0.72, shape=(6, 6, 6)))
        subject, count = folder / "derivatives" / "fmriprep" / "sub-01", 32_492
        height, turn = 1 - 2 * (np.arange(count) + 0.5) / count, np.pi * (1 + 5**0.5) * np.arange(count)
        sphere = np.c_[np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn), height]
        arrays = [(90 * sphere).astype(np.float32), ConvexHull(sphere).simplices.astype(np.int32)]
        mesh = nib.GiftiImage(darrays=list(map(nib.gifti.GiftiDataArray, arrays, ("pointset", "triangle"))))
        (subject / "anat").mkdir()
        for side in "LR":
            mesh.to_filename(
                subject / "anat" / f"sub-01_hemi-{side}_space-fsLR_den-32k_midthickness.surf.gii"
            )
        deep = np.zeros((91, 109, 91), bool)
        deep[30:62, 30:62, 20:52].flat[:31_870] = True
        models = nib.cifti2.BrainModelAxis
        axis = models.from_surface(np.arange(29_696), count, "CortexLeft")
        axis += models.from_surface(np.arange(29_716), count, "CortexRight")
        axis += models.from_mask(deep, "BrainStem", np.diag([2.0, 2, 2, 1]))
        values = 1000 + 10 * fmri_noise(np.random.default_rng(0), (1200, len(axis)), 0.72)
        image = nib.Cifti2Image(values, (nib.cifti2.SeriesAxis(0, 0.72, 1200), axis))
        image.to_filename(subject / "func" / "sub-01_task-objects_run-1_space-fsLR_den-91k_bold.dtseries.nii")

    return cached(data / "grayordinates", write)
