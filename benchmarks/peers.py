"""The same jobs in nilearn, each as a process of its own. It imports nothing of bidslin."""

import json
import sys
import warnings
from itertools import combinations
from pathlib import Path
from typing import Any


def _one(folder: str, pattern: str) -> Path:
    return next(Path(folder).glob(pattern))


def inflate(bids: str) -> None:
    from isal import igzip

    buffer = bytearray(2**23)
    with igzip.open(_one(bids, "derivatives/*/sub-*/func/*_bold.nii.gz")) as stream:
        while stream.readinto(buffer):
            pass


def _run(bids: str, name: str = "", **options: Any) -> tuple[Any, Path, Any, Any]:
    """A model, and the image, events and confounds of a run whose file names start with `name`."""
    import pandas as pd
    from nilearn.glm.first_level import FirstLevelModel

    derived = f"derivatives/*/sub-*/func/{name}"
    sidecar = json.loads(_one(bids, derived + "*_bold.json").read_text())
    confounds = pd.read_csv(_one(bids, derived + "*confounds*.tsv"), sep="\t").filter(regex="^(trans|rot)_")
    model = FirstLevelModel(
        t_r=sidecar["RepetitionTime"],
        slice_time_ref=sidecar["StartTime"] / sidecar["RepetitionTime"],
        hrf_model="spm",
        high_pass=1 / 128,
        mask_img=_one(bids, derived + "*_mask.nii.gz"),
        **options,
    )
    events = pd.read_csv(_one(bids, f"sub-*/func/{name}*_events.tsv"), sep="\t")
    events = events[["onset", "duration", "trial_type"]]
    return model, _one(bids, derived + "*_bold.nii.gz"), events, confounds.fillna(confounds.mean())


def first_level(bids: str, out: str, *contrasts: str) -> None:
    model, bold, events, confounds = _run(bids, smoothing_fwhm=6)
    model.fit(bold, events, confounds)
    Path(out).mkdir()
    for number, contrast in enumerate(contrasts):
        for name, image in model.compute_contrast(contrast, output_type="all").items():
            image.to_filename(Path(out, f"{number}_{name}.nii.gz"))


def study_subjects(bids: str, out: str) -> None:
    """Each subject's runs by fixed effects: every condition, and every difference of two."""
    Path(out).mkdir()
    for subject in sorted(Path(bids).glob("sub-*")):
        names = [path.name.removesuffix("_events.tsv") for path in sorted(subject.glob("func/*_events.tsv"))]
        models, images, events, confounds = zip(*(_run(bids, name, smoothing_fwhm=6) for name in names))
        model = models[0].fit(list(images), list(events), list(confounds))
        conditions = sorted(set(events[0].trial_type))
        for number, contrast in enumerate([*conditions, *map(" - ".join, combinations(conditions, 2))]):
            for name, image in model.compute_contrast([contrast] * len(names), output_type="all").items():
                image.to_filename(Path(out, f"{subject.name}_{number}_{name}.nii.gz"))


def study_group(bids: str, out: str) -> None:
    """A one-sample t test of each contrast that `study_subjects` wrote."""
    import pandas as pd
    from nilearn.glm.second_level import SecondLevelModel

    mask = _one(bids, "derivatives/*/sub-*/func/*_mask.nii.gz")
    for number in {path.name.split("_")[1] for path in Path(out).glob("sub-*")}:
        files = sorted(map(str, Path(out).glob(f"sub-*_{number}_effect_size.nii.gz")))
        design = pd.DataFrame({"mean": [1.0] * len(files)})
        model = SecondLevelModel(mask_img=mask).fit(files, design_matrix=design)
        for name, image in model.compute_contrast("mean", output_type="all").items():
            image.to_filename(Path(out, f"group_{number}_{name}.nii.gz"))


def separate_trials(bids: str, count: str) -> None:
    """Prints the seconds that each of the first `count` trials takes, with the image already in memory."""
    import time

    from nilearn.image import load_img

    model, bold, events, confounds = _run(bids)
    image = load_img(bold)
    image.get_fdata(dtype="float32")
    start = time.perf_counter()
    for trial in range(int(count)):
        apart = events.assign(trial_type=events.trial_type.where(events.index != trial, "own"))
        model.fit(image, apart, confounds).compute_contrast("own", output_type="effect_size")
    print((time.perf_counter() - start) / int(count))


def _subjects(maps: str) -> tuple[list[str], Any]:
    import pandas as pd

    table = pd.read_csv(Path(maps, "participants.tsv"), sep="\t")
    design = pd.DataFrame({"intercept": 1.0, "patient": 1.0 * (table.group == "patient"), "age": table.age})
    return [str(_one(maps, f"{label}/*stat-effect*")) for label in table.participant_id], design


def second_level(maps: str, out: str) -> None:
    from nilearn.glm.second_level import SecondLevelModel

    files, design = _subjects(maps)
    model = SecondLevelModel(mask_img=Path(maps, "mask.nii.gz")).fit(files, design_matrix=design)
    Path(out).mkdir()
    for name, image in model.compute_contrast("patient", output_type="all").items():
        image.to_filename(Path(out, f"{name}.nii.gz"))


def tfce(maps: str, count: str) -> None:
    from nilearn.glm.second_level import non_parametric_inference

    files, design = _subjects(maps)
    options = {"n_perm": int(count), "two_sided_test": True, "tfce": True, "n_jobs": -1, "random_state": 0}
    non_parametric_inference(
        files, design_matrix=design[["intercept"]], mask=Path(maps, "mask.nii.gz"), **options
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    globals()[sys.argv[1]](*sys.argv[2:])
