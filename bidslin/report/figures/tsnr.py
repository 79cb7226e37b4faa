"""The tSNR planner's figure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from bidslin.errors import counted
from bidslin.report.blocks import BLUE, GREY, ORANGE, STYLE
from bidslin.stats.tsnr import predict_snr


def plot_snr(acquisition: Mapping[str, Any]) -> Figure:
    """SNR against the edge of an isotropic voxel. `acquisition` holds the arguments of `predict_snr`."""
    this_edge = float(np.prod(np.resize(acquisition["voxel_size"], 3)) ** (1 / 3))
    edges = np.geomspace(min(0.3, this_edge / 2), max(5, this_edge * 1.5), 80)
    parts = [predict_snr(**{**acquisition, "voxel_size": edge}) for edge in edges]
    volumes, voxels = counted(acquisition["volumes"], "volume"), counted(acquisition["voxels"], "voxel")
    with rc_context(STYLE):
        figure = Figure(figsize=(6, 4), layout="constrained")
        axes = figure.subplots()
        axes.loglog(edges, [part.snr for part in parts], color=BLUE, linewidth=2, label="SNR")
        axes.plot(edges, [part.thermal for part in parts], "--", color=ORANGE, label="thermal noise alone")
        axes.plot(
            edges, [part.physiological for part in parts], ":", color=GREY, label="physiological noise alone"
        )
        snr = predict_snr(**acquisition).snr
        axes.plot(this_edge, snr, "o", color="black", label=f"this voxel: {snr:.1f}")
        axes.set(
            xlabel="voxel edge (mm)",
            ylabel="SNR",
            title=f"{volumes}, {voxels}, TR {acquisition['repetition_time']:g} s",
        )
        ticks = [tick for tick in (0.1, 0.3, 0.5, 1, 2, 3, 5, 10) if edges[0] <= tick <= edges[-1]]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
        axes.legend()
    return figure
