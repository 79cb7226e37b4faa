"""pybids finds results by their entities, and those entities follow the BIDS schema."""

import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from bids import BIDSLayout
from bidsschematools.schema import load_schema
from support import MNI, SHAPE, Dataset, write_image
from surface_support import add_surfaces

from bidslin import PYBIDS_CONFIG
from bidslin.dataset import entities

CONTRAST = ("--contrast", "d=a-b")
ALL_KEYS = (*entities.ACQUISITION, *entities.GEOMETRY, "desc", "contrast", "stat")
# Statistical maps are not in the schema. These follow FitLins and nilearn, and come last.
NOT_IN_SCHEMA = ("contrast", "stat")
# The pairs that bidslin writes in this order, and the schema in the other.
REVERSED_PAIRS = {
    # `cohort` follows `space`, as in fMRIPrep's names; the schema has it after `ses`.
    *((key, "cohort") for key in ("sample", "task", "acq", "ce", "rec", "dir", "run", "echo", "part")),
    *((key, "cohort") for key in ("chunk", "hemi", "space")),
    ("chunk", "hemi"),
    ("chunk", "space"),
    ("res", "atlas"),
    ("den", "atlas"),
}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    # The folders above a dataset must lend it no entities.
    data = Dataset(tmp_path_factory.mktemp("pybids") / "node-7" / "task-y_contrast-e" / "bids")
    for subject in ("01", "02", "03"):
        files = data.add(f"sub-{subject}_ses-a_task-x_run-01")
        add_surfaces(files, np.random.default_rng(0).normal(1000, 10, (80, 40)), "fsaverage3", 10)
    return data


@pytest.fixture(scope="module")
def out(data):
    """Volumes, a named group, hemispheres and regions, beside files that are no results."""
    out = data.root.with_name("out")
    atlas = write_image(data.root / "halves.nii.gz", 1 + (np.indices(SHAPE)[0] > 2))
    data.fit(*CONTRAST, "--smoothing", 4, level="group", out=out)
    data.fit(*CONTRAST, "--smoothing", 6, level="group", out=out)
    data.fit("--group-name", "plain_ols", "--group-effects", "ols", level="group", out=out)
    for options in (("--space", "fsaverage3"), ("--atlas", atlas, "--aggregate", "mean")):
        done = data.fit("--participant-label", "01", *CONTRAST, *options)
        shutil.copytree(done.out / "node-run", out / "node-run", dirs_exist_ok=True)
    shutil.copytree(data.derived, out / "derivatives" / "realigned")
    assert list(out.glob("logs/superseded/*/node-run/sub-01/ses-a/*_stat-z_statmap.nii.gz.stale"))
    return out


@pytest.fixture(scope="module")
def layout(out):
    return BIDSLayout(out, validate=False, config=PYBIDS_CONFIG)


def found(layout, out, **query):
    return sorted(str(Path(file.path).relative_to(out)) for file in layout.get(**query))


def results(out):
    return sorted(path for path in out.glob("node-*/**/*") if path.is_file())


def test_volumes_are_found_by_node_contrast_and_stat(layout, out):
    query = {"node": "run", "contrast": "d", "stat": "z", "extension": ".nii.gz"}
    assert found(layout, out, **query) == [
        f"node-run/{who}/ses-a/{who}_ses-a_task-x_run-01_space-{MNI}_contrast-d_stat-z_statmap.nii.gz"
        for who in ("sub-01", "sub-02", "sub-03")
    ]
    (file,) = layout.get(**query, subject="02", session="a", task="x", run=1)
    assert file.get_metadata()["Contrast"] == "d"
    assert sorted(layout.get_nodes()) == ["dataset", "run", "subject"]
    assert layout.get_contrasts() == ["d"]
    assert layout.get_tasks() == ["x"]


def test_hemispheres_are_found(layout, out):
    name = (
        "node-run/sub-01/ses-a/sub-01_ses-a_task-x_run-01_hemi-{}_space-fsaverage3_contrast-d_stat-t_statmap"
    )
    left, right = (name.format(side) + ".func.gii" for side in "LR")
    assert found(layout, out, stat="t", extension=".func.gii") == [left, right]
    assert found(layout, out, stat="t", extension=".func.gii", hemi="R") == [right]


def test_tables_are_found(layout, out):
    assert found(layout, out, atlas="halves", contrast="d", suffix="regions", extension=".tsv") == [
        f"node-run/sub-01/ses-a/sub-01_ses-a_task-x_run-01_space-{MNI}_atlas-halves_contrast-d_regions.tsv"
    ]
    assert found(layout, out, node="dataset", group=None, suffix="clusters") == [
        f"node-dataset/ses-a_task-x_space-{MNI}_contrast-d_clusters.tsv"
    ]


def test_a_named_group_is_told_from_the_usual_one(layout, out):
    name = f"ses-a_task-x_space-{MNI}_contrast-d_stat-z_statmap.nii.gz"
    usual, named = f"node-dataset/{name}", f"node-dataset_group-plain_ols/{name}"
    query = {"node": "dataset", "stat": "z", "extension": ".nii.gz"}
    assert found(layout, out, **query) == [usual, named]
    assert found(layout, out, **query, group="plain_ols") == [named]
    assert found(layout, out, **query, group=None) == [usual]


def test_results_have_their_names_entities_and_other_files_have_none(layout, out):
    indexed = {Path(file.path): file.get_entities(metadata=False) for file in layout.get()}
    assert sorted(path for path in indexed if indexed[path]) == results(out)
    for path in results(out):
        file = entities.parse(path)
        node, _, group = path.relative_to(out).parts[0].removeprefix("node-").partition("_group-")
        expected = {entities.long(key): value for key, value in file.entities.items()}
        expected |= {"node": node, "suffix": file.suffix, "extension": file.extension}
        if group:
            expected["group"] = group
        assert {key: str(value) for key, value in indexed[path].items()} == expected


def test_results_can_be_added_to_a_raw_layout(data, out):
    raw = BIDSLayout(data.root)
    raw.add_derivatives(out, config=PYBIDS_CONFIG)
    assert found(
        raw, out, node="subject", subject="02", contrast="d", stat="effect", extension=".nii.gz"
    ) == [f"node-subject/sub-02/ses-a/sub-02_ses-a_task-x_space-{MNI}_contrast-d_stat-effect_statmap.nii.gz"]
    assert len(raw.get(subject="02", suffix="events")) == 1


def test_the_configuration_has_every_entity():
    names = [entity["name"] for entity in json.loads(PYBIDS_CONFIG.read_text())["entities"]]
    assert names == ["node", "group", *map(entities.long, ALL_KEYS), "suffix", "extension"]


@pytest.fixture(scope="module")
def schema_entities():
    """The schema's entities by their long names, in its order."""
    schema = load_schema()
    return {name: schema.objects.entities[name] for name in schema.rules.entities}


def reversed_pairs(keys, schema_entities):
    """The pairs of keys that the schema has in the other order."""
    order = [*(entity.name for entity in schema_entities.values()), *NOT_IN_SCHEMA]
    return {pair for pair in itertools.combinations(keys, 2) if order.index(pair[0]) > order.index(pair[1])}


def test_entities_are_named_as_in_the_schema(schema_entities):
    long_names = {entity.name: name for name, entity in schema_entities.items()}
    assert tuple(key for key in ALL_KEYS if key not in long_names) == NOT_IN_SCHEMA
    assert set(entities.KNOWN) <= {*long_names, *long_names.values()}
    for key in ALL_KEYS[: -len(NOT_IN_SCHEMA)]:
        assert entities.short(long_names[key]) == key
        # pybids, and so a Stats Model, keeps the short names of the derivatives' entities.
        assert entities.long(key) == (long_names[key] if key in entities.ACQUISITION else key)


def test_entities_are_numbers_as_in_the_schema(schema_entities):
    indices = {entity.name for entity in schema_entities.values() if entity.format == "index"}
    numbers = {key for key in ALL_KEYS if entities.same(key, "02", "2")}
    # The schema's `res` is a label, but TemplateFlow writes res-02 for fMRIPrep's res-2.
    assert numbers == indices.intersection(ALL_KEYS) | {"res"}


def test_entities_are_ordered_as_in_the_schema(schema_entities):
    written = entities.parse_entities(entities.stem(dict.fromkeys(sorted(ALL_KEYS), "1")))
    assert reversed_pairs(written, schema_entities) == REVERSED_PAIRS


def test_real_names_follow_the_schema(out, schema_entities):
    for path in results(out):
        assert not reversed_pairs(entities.parse(path).entities, schema_entities), path.name
