"""The mathematics: arrays in, arrays out. The names in `__all__` are public (docs/api.md)."""

from importlib import import_module
from typing import Any

# Loaded on first use: numba and scipy are slow to import, and most callers need one of them at most.
_PUBLIC = {
    "fit_glm": "first_level.glm",
    "combine_effects": "higher_level.mixed",
    "event_regressors": "first_level.responses",
    "t_to_z": "tails",
    "f_to_z": "tails",
    "percent_signal_change": "units",
    "partial_r_square": "units",
    "predict_snr": "tsnr",
    "volumes_needed": "tsnr",
    "voxels_needed": "tsnr",
    "fit_noise_constants": "tsnr",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_PUBLIC[name]}"), name)
