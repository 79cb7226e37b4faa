"""Realignment against planted motion, another program's estimates, and known time courses."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from nibabel.eulerangles import euler2mat, mat2euler
from scipy import ndimage

from bidslin.errors import InputError
from bidslin.realign.confounds import signal_confounds
from bidslin.realign.images import realign_run, reference_volume, register_to_anatomy
from bidslin.realign.resampling import Spline

SHAPE = (30, 34, 26)
FORREST = "studyforrest/sub-02/func/sub-02_task-oneback_bold.nii.gz"


def motion(values, centre=(0, 0, 0)):
    """Three shifts in mm and three rotations in degrees, about x, then y, then z."""
    x, y, z = np.radians(values[3:])
    rotation = euler2mat(z=z) @ euler2mat(y=y) @ euler2mat(x=x)
    return from_matvec(rotation, np.add(centre, values[:3]) - rotation @ centre)


def errors(found, truth, centre=(0, 0, 0)):
    """The largest error along an axis in mm, and about one in degrees."""
    misses = np.reshape(found @ np.linalg.inv(truth), (-1, 4, 4))
    shift = max(np.abs(apply_affine(miss, centre) - centre).max() for miss in misses)
    return shift, np.degrees(np.abs([mat2euler(miss[:3, :3]) for miss in misses]).max())


def grid(axes, shape=SHAPE):
    return from_matvec(axes, -np.array(axes) @ (np.array(shape) - 1) / 2)


STRAIGHT = grid(np.diag([4.0, 4, 4]))
OBLIQUE = grid(euler2mat(0.2, -0.1, 0.3) @ np.diag([-4.0, 4, 4.5]))
SWAPPED = grid(np.array([[0, 4.0, 0], [-4.5, 0, 0], [0, 0, 4]]))


def tissue(affine, transform, shape=SHAPE):
    """A head as a formula, so that no interpolation plants the motion: its outline, and its texture."""
    world = apply_affine(np.linalg.inv(transform) @ affine, np.moveaxis(np.indices(shape), 0, -1))
    rng = np.random.default_rng(0)
    texture = np.sin(world @ rng.normal(0, 0.16, (3, 12)) + rng.uniform(0, 6, 12)).sum(axis=-1) / 2.5
    return 0.5 - 0.5 * np.tanh(10 * (np.linalg.norm(world / [44, 54, 38], axis=-1) - 1)), texture


def head(affine=STRAIGHT, transform=np.eye(4)):  # noqa: B008
    outline, texture = tissue(affine, transform)
    return outline * (1000 + 150 * texture)


def save(path, volumes, affine=STRAIGHT):
    nib.save(nib.Nifti1Image(np.stack(volumes, axis=-1).astype(np.float32), affine), path)
    return path


def realign(path, reference=None, **options):
    defaults = {"repetition_time": 2.0, "slice_timing": None, "slice_axis": 2, "threads": 1}
    return realign_run(path, reference or reference_volume(path), **defaults | options)


def test_the_spline_is_scipys():
    rng = np.random.default_rng(0)
    volume, voxels = rng.random((5, 6, 7)), rng.random((3, 200)) * [[4], [5], [6]]
    expected = ndimage.map_coordinates(volume, voxels, order=3, mode="mirror")
    np.testing.assert_allclose(Spline(volume).at(voxels), expected, atol=1e-5)


@pytest.mark.parametrize("affine", [STRAIGHT, OBLIQUE, SWAPPED], ids=["straight", "oblique", "swapped"])
def test_motion_is_found_in_world_axes_and_undone_on_the_references_grid(tmp_path, affine):
    planted = np.array([motion(row) for row in np.random.default_rng(1).uniform(-3, 3, (4, 6))])
    path = save(tmp_path / "bold.nii", [1.4 * head(affine, matrix) for matrix in planted], affine)
    result = realign(path, nib.Nifti1Image(head(), STRAIGHT))
    assert max(errors(result.transforms, planted)) < 0.1
    mask = result.mask.get_fdata() > 0
    assert mask[head() > 600].mean() > 0.99
    assert np.abs(result.image.get_fdata()[mask].T / 1.4 - head()[mask]).mean() < 5
    np.testing.assert_allclose(result.image.affine, STRAIGHT)
    assert result.image.header.get_zooms()[3] == 2
    assert result.start_time is None


def test_another_session_is_found_far_away(tmp_path):
    planted = motion([40, -60, 30, 12, -8, 10])
    affine = motion([44, -55, 28, 0, 0, 0]) @ OBLIQUE
    path = save(tmp_path / "bold.nii", [head(affine, planted)] * 2, affine)
    result = realign(path, nib.Nifti1Image(head(), STRAIGHT))
    assert max(errors(result.transforms, planted, planted[:3, 3])) < 0.1


def test_confounds_give_the_motion_and_the_mask_leaves_out_what_left_the_view(tmp_path):
    moves = [[0] * 6] * 10 + [[0, 0, 18, 0, 0, 0], [0] * 6, [0, 0, 0, 2, 0, 0]]
    path = save(tmp_path / "bold.nii", [head(transform=motion(move)) for move in moves])
    result = realign(path)
    np.testing.assert_allclose(result.confounds["trans_z"][:12], [0] * 10 + [18, 0], atol=0.1)
    assert result.confounds["rot_x"][12] == pytest.approx(np.radians(2), abs=0.001)
    expected = [np.nan] + [0] * 9 + [18, 18, 50 * np.radians(2)]
    np.testing.assert_allclose(result.confounds["framewise_displacement"], expected, atol=0.25)
    mask = result.mask.get_fdata()
    assert head()[:, :, 22].max() > 300
    assert mask[:, :, 20].any() and not mask[:, :, 22:].any()
    np.testing.assert_array_equal(realign(path, threads=2).image.dataobj, result.image.dataobj)


def test_activation_and_a_blank_volume_are_not_taken_for_motion(tmp_path):
    active = head()
    active[5:11, 12:20, 10:16] *= 1.1
    result = realign(save(tmp_path / "bold.nii", [head(), head(), active, np.full(SHAPE, np.nan), head()]))
    assert max(errors(result.transforms, np.eye(4))) < 0.03
    assert result.confounds["global_signal"][3] == 0


@pytest.mark.parametrize("axis", [0, 2])
def test_slices_are_moved_to_the_middle_of_the_volume(tmp_path, axis):
    count = SHAPE[axis]
    times = np.argsort([*range(0, count, 2), *range(1, count, 2)]) * 2 / count
    along = np.expand_dims(times, [other for other in range(3) if other != axis])
    still = head()
    volumes = [still * (1 + 0.02 * np.sin(0.6 * (2 * number + along))) for number in range(20)]
    volumes[0] = 3 * still
    path = save(tmp_path / "bold.nii", volumes)
    result = realign(path, nib.Nifti1Image(still, STRAIGHT), slice_timing=times, slice_axis=axis, dropped=1)
    assert result.start_time == pytest.approx(times.max() / 2)
    inner = ndimage.binary_erosion(still > 700)
    found = result.image.get_fdata()[inner] / still[inner, None] - 1
    misses = np.abs(found - 0.02 * np.sin(0.6 * (2 * np.arange(20) + result.start_time))).mean(axis=0)
    assert misses[5:-4].max() < 0.0006  # uncorrected: 0.006
    assert misses[1:].max() < 0.004  # the bright first volume does not spread


def test_the_reference_leaves_out_dropped_volumes(tmp_path):
    path = save(tmp_path / "bold.nii", [2 * head()] * 3 + [head()] * 2)
    np.testing.assert_allclose(reference_volume(path, dropped=3).get_fdata(), head(), atol=0.5)


def test_dvars_of_white_noise():
    series = np.random.default_rng(0).normal(500, 10, (200, 5000))
    found = signal_confounds(series, np.arange(5000))
    assert np.isnan(found["dvars"][0])
    np.testing.assert_allclose(found["dvars"][1:], np.sqrt(2) * 10 * 1000 / 500, rtol=0.05)
    np.testing.assert_allclose(found["std_dvars"][1:], 1, rtol=0.05)
    np.testing.assert_allclose(found["global_signal"], series.mean(axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("move", [[4, -6, 5, 5, -4, 6], [50, -70, 40, -10, 5, 8]], ids=["near", "far"])
def test_the_anatomy_is_found_with_inverted_contrast(tmp_path, move):
    shape = (60, 70, 64)
    affine = motion([*move[:3], 0, 0, 0]) @ grid(np.diag([2.0, -2, 2]), shape)
    outline, texture = tissue(affine, motion(move), shape)
    scalp = 3000 * outline * (1 - outline) ** 4
    nib.save(nib.Nifti1Image(outline * (400 - 90 * texture) + scalp, affine), tmp_path / "T1w.nii")
    found = register_to_anatomy(nib.Nifti1Image(head(OBLIQUE), OBLIQUE), tmp_path / "T1w.nii")
    assert max(errors(found, motion(move), move[:3])) < 0.35


def test_what_cannot_be_aligned_is_refused(tmp_path):
    good = save(tmp_path / "good.nii", [head()] * 2)
    noise = np.random.default_rng(0).uniform(1, 100, SHAPE)
    with pytest.raises(InputError, match="too thin"):
        reference_volume(save(tmp_path / "slice.nii", [head()[:, :, 12:13]] * 2))
    with pytest.raises(InputError, match="shows no head"):
        reference_volume(save(tmp_path / "blank.nii", [np.zeros(SHAPE)] * 2))
    with pytest.raises(InputError, match="cannot drop 2"):
        reference_volume(good, dropped=2)
    with pytest.raises(InputError, match="lists 3 times"):
        realign(good, slice_timing=[0, 0.5, 1])
    with pytest.raises(InputError, match="in seconds"):
        realign(good, slice_timing=np.arange(26) * 70)
    with pytest.raises(InputError, match="could not be aligned"):
        realign(save(tmp_path / "noise.nii", [noise] * 2), reference_volume(good))
    with pytest.raises(InputError, match="could not be aligned"):
        register_to_anatomy(reference_volume(good), save(tmp_path / "T1w.nii", [noise]))
    with pytest.raises(InputError, match="one 3D volume"):
        register_to_anatomy(reference_volume(good), good)
    image = nib.load(good)
    image.header.set_xyzt_units("micron")
    nib.save(image, tmp_path / "micron.nii")
    with pytest.raises(InputError, match="millimetres"):
        reference_volume(tmp_path / "micron.nii")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["raw-motion/bold.nii.gz", FORREST])
def test_motion_planted_within_and_between_runs_of_a_real_scan(shared, tmp_path, name):
    image, rng = nib.load(shared / name), np.random.default_rng(2)
    volume = np.asarray(image.dataobj[..., 5], float)
    centre = apply_affine(image.affine, ndimage.center_of_mass(volume))
    # The outer slices are cut off afterwards, so that real tissue moves into view.
    affine = image.slicer[:, :, 3:-3].affine

    def scan(transform):
        matrix = np.linalg.inv(transform @ image.affine) @ image.affine
        shifted = ndimage.affine_transform(volume, matrix, order=4, mode="nearest")[:, :, 3:-3]
        return shifted + rng.normal(0, 0.02 * volume[volume > volume.mean()].mean(), shifted.shape)

    reference = reference_volume(save(tmp_path / "first.nii", [scan(np.eye(4)) for _ in range(2)], affine))
    between = motion([3, -3, 2, -3, 2, 3], centre)
    moves = [np.zeros(6), [3, 3, -3, 3, -3, -3], *rng.uniform(-3, 3, (4, 6))]
    planted = np.array([motion(move, centre) @ between for move in moves])
    result = realign(save(tmp_path / "second.nii", [scan(matrix) for matrix in planted], affine), reference)
    assert max(errors(result.transforms, planted, centre)) < 0.1


@pytest.mark.slow
def test_real_motion_agrees_with_its_authors_estimates(shared):
    path = shared / "raw-motion/bold.nii.gz"
    result = realign(path)
    ours = result.transforms @ np.linalg.inv(result.transforms[0])
    # Theirs are SPM's: from each volume to the first, about the origin, and left-handed about x and z.
    rows = np.loadtxt(shared / "raw-motion/motion.txt")
    theirs = np.linalg.inv([motion([*row[:3], *np.degrees(row[3:] * [-1, 1, -1])]) for row in rows])
    centre = apply_affine(result.mask.affine, ndimage.center_of_mass(result.mask.get_fdata()))
    assert max(errors(ours, theirs, centre)) < 0.1
    assert np.corrcoef(result.confounds["rot_z"], rows[:, 5])[0, 1] > 0.99


@pytest.mark.slow
def test_realignment_raises_the_tsnr_of_a_real_run(shared):
    result = realign(shared / FORREST)
    mask = result.mask.get_fdata() > 0
    tsnr = []
    for image in (nib.load(shared / FORREST), result.image):
        series = np.asarray(image.dataobj)[mask]
        tsnr.append(np.median(series.mean(axis=1) / series.std(axis=1)))
    assert tsnr[1] > 1.02 * tsnr[0]


@pytest.mark.slow
@pytest.mark.parametrize("move", [[3, -5, 6, 6, -3, 4], [30, -40, 25, -14, 6, 8]], ids=["near", "far"])
def test_a_real_brain_is_found_under_a_scalp_and_uneven_brightness(tmp_path, move):
    from nilearn.datasets import load_mni152_template

    template, rng = load_mni152_template(resolution=2), np.random.default_rng(0)
    t1w = template.get_fdata()
    brain = ndimage.binary_fill_holes(t1w > 0.2)
    shape = (64, 64, 32)
    affine = motion([0, -18, 15, 15, 0, 0]) @ grid(np.diag([-3.0, 3, 3.5]), shape)
    inverted = ndimage.gaussian_filter(brain * (1.5 - t1w), 0.7)
    bold = ndimage.affine_transform(inverted, np.linalg.inv(template.affine) @ affine, output_shape=shape)
    bold = np.abs(bold * np.linspace(1.2, 0.8, 64)[:, None] + rng.normal(0, 0.02, shape))
    scalp = np.abs(ndimage.distance_transform_edt(~brain) - 5) < 1.5
    anatomy = np.abs(t1w + scalp + rng.normal(0, 0.03, t1w.shape))
    nib.save(nib.Nifti1Image(anatomy, motion(move) @ template.affine), tmp_path / "T1w.nii")
    found = register_to_anatomy(nib.Nifti1Image(bold, affine), tmp_path / "T1w.nii")
    assert max(errors(found, motion(move), move[:3])) < 0.5


@pytest.mark.slow
def test_a_real_scan_follows_the_template_when_that_is_displaced(shared, tmp_path):
    from nilearn.datasets import load_mni152_template

    template, reference = load_mni152_template(resolution=2), reference_volume(shared / FORREST)
    t1w, planted = template.get_fdata(), motion([30, -40, 25, -14, 6, 8])
    found = []
    for displacement in (np.eye(4), planted):
        nib.save(nib.Nifti1Image(t1w, displacement @ template.affine), tmp_path / "T1w.nii")
        found.append(register_to_anatomy(reference, tmp_path / "T1w.nii"))
    # The template is not this person's brain, so no fit is the true one. The two must agree within a voxel.
    bold = reference.get_fdata()
    brain = bold > 0.5 * np.quantile(bold, 0.98)
    points = apply_affine(reference.affine, np.argwhere(brain))
    apart = apply_affine(found[1], points) - apply_affine(planted @ found[0], points)
    assert np.linalg.norm(apart, axis=1).max() < 3

    def share_in_the_brain(transform):
        matrix = np.linalg.inv(template.affine) @ transform @ reference.affine
        seen = ndimage.affine_transform(t1w, matrix, output_shape=bold.shape, order=1)
        return (seen[brain] > 0.2).mean()

    assert share_in_the_brain(np.eye(4)) < 0.9 and share_in_the_brain(found[0]) > 0.95
