"""The first level: one design, many series, and a noise model for each."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np

from bidslin.errors import InputError
from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array, Matrix, block_width, join_blocks, map_blocks, run_spans, series_width
from bidslin.stats.covariances import pack
from bidslin.stats.estimate import Estimate
from bidslin.stats.first_level import ar_kernels, noise
from bidslin.stats.first_level.gls import Block, Solver, trimmed
from bidslin.stats.first_level.noise_order import noise_order
from bidslin.stats.first_level.pooling import pool_noise
from bidslin.stats.first_level.simulated_dof import Allowance, NullSimulation
from bidslin.stats.space import Space

_SMOOTHNESS_ROWS = 12
_PATCHES, _PATCH_WIDTH = 64, 8
LOOKS_FILTERED = (
    "the series seem to have been low-pass or band-pass filtered. No autoregressive model fits such noise, "
    "so the p-values are not to be trusted. Use the unfiltered data, or state the low-pass in the model"
)


class FittedNoise:
    """Estimates the noise of `series` (time, features), ready to solve any contrast. The data are only read.

    `scale` (runs, features) multiplies the series, and `bounds` are the rows at which runs start and end.
    Contrasts of the `tested` columns are solved fastest.
    Under ordinary least squares (`order` 0) there is no `pooling` and no `null_simulation`.
    """

    def __init__(
        self,
        series: Matrix,
        design: Array,
        order: int,
        *,
        bounds: Sequence[int] | None = None,
        scale: Array | None = None,
        space: Space | None = None,
        tested: Sequence[int] = (),
        threads: int = 1,
    ) -> None:
        self.basis = Basis(design, last=tested)
        self.bounds = np.array([0, len(design)] if bounds is None else bounds, dtype=np.int64)
        if self.basis.dof < 1:
            raise InputError("The design leaves no degrees of freedom: use fewer columns or more volumes.")
        self.order, self.threads = order, threads
        self._series, self._scale = series, scale
        self.n_features = series.shape[1]
        self._solver = Solver(self.basis, self.bounds, order)
        self._measure = noise.ResidualShapes(self.basis.vectors, self.bounds, order)
        self._width = series_width(len(design) + self.basis.rank**2 // 2, 2**20)
        self._sampled_rows = np.unique(
            np.linspace(0, len(design) - 1, _SMOOTHNESS_ROWS + 2)[1:-1].astype(int)
        )
        first = map_blocks(self._least_squares, self.n_features, series_width(len(design)), threads)
        self.r_square: Array = first["r_square"]
        self.filters = np.ones((1, self.n_features))
        self.pooling = None
        self.null_simulation = None
        self.looks_filtered = False
        if order:
            shapes = first["shapes"]
            correction = noise.BiasCorrection(self._measure, shapes)
            pooling = pool_noise(
                shapes, correction, self._solver, self._sampled_series, first.pop("sample"), space
            )
            self.filters = correction.filters(pooling.shrink(shapes), threads)
            self.looks_filtered = noise.looks_filtered(shapes)
            self.null_simulation = NullSimulation(self._solver, correction, pooling, shapes)
            # Only its width, and whether it pools, are asked for later. Its maps need not stay in memory.
            self.pooling = pooling.at(np.zeros(1, int))

    def _read(self, span: slice) -> Array:
        """A scaled copy of some features. Single-precision data stay so, unless the fit is OLS and cheap."""
        columns = self._series[:, span]
        dtype = np.float32 if columns.dtype == np.float32 and self.order else float
        block = np.array(columns, dtype=dtype, order="C")
        if self._scale is not None:
            for run, factor in zip(run_spans(self.bounds), self._scale):
                block[run] *= factor[span].astype(block.dtype)
        return block

    def _least_squares(self, span: slice) -> dict[str, Array]:
        """The first pass over a block: its residuals' noise shapes, a sample of them, and R squared."""
        series = self._read(span)
        _, residuals = self._solver.least_squares(series)
        series -= series.mean(axis=0)
        total = np.einsum("tv,tv->v", series, series)
        products = ar_kernels.lagged_products(residuals, self.bounds, self.order)
        power = np.maximum(products[0], np.finfo(products.dtype).tiny)
        return {
            "shapes": self._measure.of_products(products).astype(np.float32),
            "sample": (residuals[self._sampled_rows] / np.sqrt(power)).astype(np.float32),
            "r_square": (1 - power / np.maximum(total, power)).astype(np.float32),
        }

    @cached_property
    def _patches(self) -> list[slice]:
        """A sample of the features, in short rows, since data on disk are slow to read one by one."""
        if self.n_features <= _PATCHES * _PATCH_WIDTH:
            return [slice(0, self.n_features)]
        starts = np.linspace(0, self.n_features - _PATCH_WIDTH, _PATCHES).astype(int)
        return [slice(start, start + _PATCH_WIDTH) for start in starts]

    @cached_property
    def _sampled_series(self) -> Array:
        return np.hstack([self._read(patch) for patch in self._patches])

    @cached_property
    def sample(self) -> Block:
        """The fit of a few hundred features from all over the image, for checks of the model."""
        filters = np.hstack([self.filters[:, patch] for patch in self._patches])
        return Block(self._solver, self._sampled_series, filters)

    def allowance(self, rows: Array) -> Allowance:
        """The degrees of freedom of a contrast, and the factor that its variance needs."""
        if self.null_simulation is None:
            return Allowance(dof=float(self.basis.dof), variance_factor=1.0)
        return self.null_simulation.allowance(rows)

    def block(self, span: slice) -> Block:
        """The GLS fit of the features in `span`."""
        return Block(self._solver, self._read(span), np.ascontiguousarray(self.filters[:, span]))

    def solve(
        self, summarise: Callable[[Block], Mapping[Any, Array]], rows: int = 1, entries: int | None = None
    ) -> dict[Any, Array]:
        """Fit every feature, keeping only what `summarise` makes of each block.

        That tests so many `rows` at once, of so many `entries` once they are trimmed.
        """
        width = min(self._width, block_width(rows * (entries or self.basis.rank), 2**19))
        return map_blocks(lambda span: summarise(self.block(span)), self.n_features, width, self.threads)

    def project(self, weights: Array) -> Array:
        """`weights` (rows, time) times the scaled series."""

        def work(span: slice) -> Array:
            return (weights @ self._read(span)).astype(np.float32)

        return join_blocks(work, self.n_features, self._width, self.threads)

    def contrasts(
        self,
        weights: Sequence[Array],
        percent_weights: Sequence[Array | None] = (),
        dtype: Any = np.float32,
        joint: Collection[int] = (),
        train_weights: Sequence[Array | None] = (),
    ) -> list[Estimate]:
        """A t contrast for each vector of weights, an F contrast for each matrix.

        The F contrasts whose indices are in `joint` keep their rows' effects and covariance.
        """
        if not weights:
            return []
        allowances = [self.allowance(self.basis.express_test(contrast)) for contrast in weights]
        if self.null_simulation:
            self.null_simulation.release()  # memory peaks in what follows
        # Each block tests all single rows at once. `places` says which map comes from which, times what.
        singles: list[Array] = []
        places: dict[tuple[int, str], tuple[int, float]] = {}
        f_tests = {}
        for i, contrast in enumerate(weights):
            if np.ndim(contrast) == 2:
                f_tests[i] = self.basis.express(contrast) if i in joint else self.basis.express_test(contrast)
            else:
                places[i, "effect"] = len(singles), 1.0
                singles.append(self.basis.express(contrast))
        for field, field_weights in (("percent", percent_weights), ("train_percent", train_weights)):
            for i, percent in enumerate(field_weights):
                if percent is None:
                    continue
                row, place = self.basis.express(percent), places[i, "effect"][0]
                # Most percent contrasts are multiples of their contrast, and need no solving of their own.
                if (ratio := _multiple(row, singles[place])) is not None:
                    places[i, field] = place, ratio
                else:
                    places[i, field] = len(singles), 1.0
                    singles.append(row)
        stacked = np.array(singles).reshape(-1, self.basis.rank)

        def summarise(block: Block) -> dict[Any, Array]:
            statistics: dict[Any, Array] = {}
            if singles:
                tested = block.test(stacked)
                statistics |= {"effects": tested.effects, "variances": tested.variances}
            for i, rows in f_tests.items():
                statistics[i, "f"] = block.f(rows) / allowances[i].variance_factor
                if i in joint:
                    tested = block.test(rows)
                    statistics[i, "effects"] = tested.effects
                    statistics[i, "covariance"] = tested.packed_covariance * allowances[i].variance_factor
            return {name: values.astype(dtype, copy=False) for name, values in statistics.items()}

        tests = [stacked, *f_tests.values()]
        maps = self.solve(summarise, max(map(len, tests)), trimmed(np.vstack(tests)).shape[1])
        for (i, field), (place, ratio) in places.items():
            if field == "effect":
                maps[i, "effect"], maps[i, "variance"] = maps["effects"][place], maps["variances"][place]
                maps[i, "variance"] *= allowances[i].variance_factor
            else:
                maps[i, field] = maps["effects"][place] * ratio
        return [
            Estimate.from_maps(maps, i, len(f_tests[i]) if i in f_tests else None, dof=allowance.dof)
            for i, allowance in enumerate(allowances)
        ]

    def covariance(self, weights: Array) -> Array:
        """The packed covariance of t contrasts (contrasts, columns), each with its own variance."""
        rows = self.basis.express(weights)
        errors = np.sqrt([self.allowance(row[None]).variance_factor for row in rows])
        factors = pack(np.outer(errors, errors)[..., None])

        def summarise(block: Block) -> dict[str, Array]:
            return {"all": (block.test(rows).packed_covariance * factors).astype(np.float32)}

        return self.solve(summarise, len(rows))["all"]


@cache
def load_kernels() -> None:
    """Compile the kernels that an image needs, or load them from numba's cache, by fitting a few numbers."""
    series = np.random.default_rng(0).standard_normal((16, 1), dtype=np.float32)
    FittedNoise(series, np.ones((16, 1)), 1).block(slice(0, 1)).coefficients()


def _multiple(row: Array, of: Array) -> float | None:
    """The number that turns `of` into `row`, or None if they are not parallel."""
    ratio = float((row * of).sum() / (of * of).sum())
    return ratio if np.linalg.norm(row - ratio * of) <= 1e-10 * np.linalg.norm(row) else None


def fit_glm(
    series: Array,
    design: Array,
    contrasts: Mapping[str, Array],
    *,
    repetition_time: float,
    noise_model: str = "auto",
    threads: int = 1,
) -> dict[str, Estimate]:
    """Fit a linear model to each column of `series`, under autoregressive noise (Worsley et al. 2002).

    Parameters
    ----------
    series : array, shape (volumes, features)
        Finite, and no feature constant.
    design : array, shape (volumes, columns)
        With its intercept and drift columns.
    contrasts : mapping of name to weights
        A vector makes a t contrast, a matrix an F contrast.
    repetition_time : float
        Seconds between volumes.
    noise_model : {"auto", "ols", "ar1", "ar2", ...}
        "auto" spans 12 s, with 2 to 12 lags.
    threads : int
        The results do not depend on it.

    Returns
    -------
    dict of name to Estimate
        A t contrast has `effect` and `variance`, and an F contrast `f` and `numerator_dof`. Both have `dof`.
        Maps have shape (features,).

    Examples
    --------
    >>> import numpy as np
    >>> from bidslin.stats import fit_glm
    >>> design = np.c_[np.arange(200) // 10 % 2, np.ones(200)]
    >>> series = design @ [[3.0], [100.0]] + np.random.default_rng(0).standard_normal((200, 50))
    >>> task = fit_glm(series, design, {"task": [1, 0]}, repetition_time=2.0)["task"]
    >>> task.effect.shape
    (50,)
    >>> print(f"{task.effect.mean():.1f}")
    3.0
    """
    series, design = np.asarray(series), np.asarray(design, dtype=float)
    if series.ndim != 2 or len(series) != len(design) or not series.size:
        raise InputError(f"series has shape {series.shape}; it must be ({len(design)} volumes, features).")
    if not np.isfinite(series).all() or (series.min(axis=0) == series.max(axis=0)).any():
        raise InputError("series has features that are constant or not finite; leave those out.")
    order = noise_order(noise_model, repetition_time, Basis(design).dof, len(design))
    fitted = FittedNoise(series, design, order, threads=threads)
    if fitted.looks_filtered:
        warnings.warn(LOOKS_FILTERED, stacklevel=2)
    weights = [np.asarray(contrast, dtype=float) for contrast in contrasts.values()]
    return dict(zip(contrasts, fitted.contrasts(weights, dtype=float)))
