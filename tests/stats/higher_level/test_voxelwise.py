"""Designs that differ from voxel to voxel, against statsmodels and against one fit for each voxel."""

import numpy as np
import pytest
import statsmodels.api as sm

from bidslin.stats.basis import Basis
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.higher_level.mixed import Combiner, combine_effects
from bidslin.stats.higher_level.outliers import residual_sizes
from bidslin.stats.higher_level.voxelwise import MapColumn, VoxelwiseDesign

N, VOXELS = 18, 30
GROUP = np.repeat([0.0, 1.0], [11, 7])
CONTRASTS = dict(zip(("mean", "group", "slope", "interaction"), np.eye(4))) | {"slopes": np.eye(4)[2:]}


def design_at(values, is_centred):
    values = values - is_centred * np.nanmean(values)
    return np.c_[np.ones(N), GROUP, values, GROUP * values]


def study(level=0.5):
    """Effects, variances and a covariate. Some voxels lack an effect, and some a covariate."""
    rng = np.random.default_rng(0)
    maps = level + 0.2 * rng.standard_normal((N, VOXELS))
    effects = 3 * (maps - level) + GROUP[:, None] + rng.standard_normal((N, VOXELS))
    variances = rng.uniform(0.2, 1.5, (N, VOXELS))
    variances[2, 5:12], maps[14, 10:15] = 0, np.nan
    return effects, variances, maps


def inputs_of(effects, variances, maps, is_centred):
    covariates = (("gm", is_centred),)
    columns = {2: MapColumn(np.ones(N), covariates), 3: MapColumn(GROUP, covariates)}
    design = VoxelwiseDesign(design_at(np.nanmean(maps, axis=1), is_centred), columns, {"gm": maps})
    return Inputs(effects, variances, np.full((N, 1), 100.0), voxelwise=design)


def fitted(inputs, method, **options):
    return Combiner(inputs, inputs.voxelwise.stand_in, method, **options).fit(CONTRASTS).estimates


@pytest.mark.parametrize("is_centred", [False, True])
@pytest.mark.parametrize("method", ["ols", "fixed"])
def test_every_voxel_agrees_with_statsmodels(method, is_centred):
    effects, variances, maps = study()
    estimates = fitted(inputs_of(effects, variances, maps, is_centred), method)
    for voxel in range(VOXELS):
        kept = (variances[:, voxel] > 0) & np.isfinite(maps[:, voxel])
        data = effects[kept, voxel], design_at(maps[:, voxel], is_centred)[kept]
        if method == "ols":
            reference = sm.OLS(*data).fit()
        else:
            reference = sm.WLS(*data, 1 / variances[kept, voxel]).fit(cov_type="fixed scale")
        for index, name in enumerate(list(CONTRASTS)[:4]):
            effect, variance = estimates[name].effect[voxel], estimates[name].variance[voxel]
            assert effect == pytest.approx(reference.params[index], rel=1e-6)
            assert effect / np.sqrt(variance) == pytest.approx(reference.tvalues[index], rel=1e-6)
            assert estimates[name].dof[voxel] == (reference.df_resid if method == "ols" else 100 * kept.sum())
        assert estimates["slopes"].f[voxel] == pytest.approx(reference.f_test(np.eye(4)[2:]).fvalue, rel=1e-6)


@pytest.mark.parametrize(("method", "sandwich"), [("mixed", False), ("mixed", True), ("ols", True)])
def test_other_estimators_give_what_each_voxels_own_design_gives(method, sandwich):
    effects, variances, maps = study()
    estimates = fitted(inputs_of(effects, variances, maps, True), method, sandwich=sandwich)
    for voxel in range(VOXELS):
        kept = (variances[:, voxel] > 0) & np.isfinite(maps[:, voxel])
        alone = combine_effects(
            effects[kept, voxel, None],
            variances[kept, voxel, None],
            dof=100,
            design=design_at(maps[:, voxel], True)[kept],
            contrasts=CONTRASTS,
            method=method,
            sandwich=sandwich,
        ).estimates
        for name in ("group", "slope"):
            assert estimates[name].effect[voxel] == pytest.approx(alone[name].effect[0], rel=1e-4)
            assert estimates[name].variance[voxel] == pytest.approx(alone[name].variance[0], rel=1e-4)


@pytest.mark.parametrize("level", [0.5, 1000])
@pytest.mark.parametrize("is_centred", [False, True])
def test_a_constant_covariate_has_no_slope_and_costs_no_degree_of_freedom(is_centred, level):
    effects, variances, maps = study(level)
    maps[:, 0], maps[:, 1], maps[:, 2], maps[11:, 3] = 0, level, np.nan, level
    estimates = fitted(inputs_of(effects, variances, maps, is_centred), "ols")

    def tested(voxel):
        return {name for name, estimate in estimates.items() if estimate.dof[voxel] > 0}

    # Uncentred, the means are those at 0, which a covariate that is another constant says nothing of.
    assert tested(0) == {"mean", "group"}
    assert tested(1) == ({"mean", "group"} if is_centred else set())
    assert tested(2) == set()
    assert tested(3) == {"mean", "slope"}
    without = sm.OLS(effects[:, 0], np.c_[np.ones(N), GROUP]).fit()
    group = estimates["group"]
    assert group.effect[0] / np.sqrt(group.variance[0]) == pytest.approx(without.tvalues[1], rel=1e-6)
    assert group.dof[0] == N - 2


@pytest.mark.parametrize("scale", [1e-4, 1e-2, 1e3])
def test_a_voxel_on_another_scale_keeps_its_test(scale):
    effects, variances, maps = study()
    inputs = inputs_of(effects, variances, maps, True)
    maps[:, 0] *= scale
    slope = fitted(inputs, "ols")["slope"]
    reference = sm.OLS(effects[:, 0], design_at(maps[:, 0], True)).fit()
    assert slope.effect[0] / np.sqrt(slope.variance[0]) == pytest.approx(reference.tvalues[2], rel=1e-5)


def test_the_stand_in_cannot_be_fitted_by_mistake():
    inputs = inputs_of(*study(), True)
    present = inputs.block(slice(None))[3]
    with pytest.raises(ValueError, match="no basis"):
        inputs.patterns(Basis(np.ones((N, 1))).vectors, slice(None), present)
    patterns = inputs.patterns(Basis(inputs.voxelwise.stand_in).vectors, slice(None), present)
    with pytest.raises(ValueError, match="which `features`"):
        patterns.gram(np.ones((N, 1)))


def test_whole_maps_are_predicted_by_each_voxels_design():
    effects, variances, maps = study()
    inputs = inputs_of(effects, variances, maps, True)
    vectors = Basis(inputs.voxelwise.stand_in).vectors
    values, _, _, present = inputs.block(slice(None))
    patterns, weights = inputs.patterns(vectors, slice(None), present), present.astype(float)
    coefficients = patterns.coefficients(patterns.inverse(weights), weights, values)
    predicted = inputs.predicted(vectors, slice(12, 16), coefficients.T)
    for voxel in range(VOXELS):
        design, kept = design_at(maps[:, voxel], True), present[:, voxel]
        expected = design[12:16] @ sm.OLS(effects[kept, voxel], design[kept]).fit().params
        np.testing.assert_allclose(predicted[:, voxel], expected, rtol=1e-6)


def test_residual_sizes_are_those_of_each_voxels_design():
    effects, variances, maps = (values[:, 15:] for values in study())
    inputs = inputs_of(effects, variances, maps, True)
    fits = [sm.OLS(effect, design_at(values, True)).fit() for effect, values in zip(effects.T, maps.T)]
    squares = [fit.get_influence().resid_studentized_internal ** 2 for fit in fits]
    sizes = residual_sizes(inputs, inputs.voxelwise.stand_in)
    np.testing.assert_allclose(sizes, np.sqrt(np.mean(squares, axis=0)), rtol=1e-6)


def test_the_common_columns_leave_out_the_covariates():
    common = inputs_of(*study(), True).voxelwise.common_vectors()
    groups = np.c_[np.ones(N), GROUP]
    np.testing.assert_allclose(common @ common.T, groups @ np.linalg.pinv(groups), atol=1e-12)
