"""The `bidslin-tsnr` command."""

import argparse
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bidslin import __version__
from bidslin.cli.console import run_guarded
from bidslin.cli.main import prepare_process
from bidslin.cli.parser import Parser
from bidslin.errors import InputError, counted
from bidslin.settings.values import number, path, positive
from bidslin.stats.tsnr import predict_snr, volumes_needed, voxels_needed


def build_parser() -> Parser:
    """Build the parser of `bidslin-tsnr`."""
    parser = Parser(
        prog="bidslin-tsnr", description="Plan an acquisition: the SNR of a mean over volumes and voxels."
    )
    add = parser.add_argument
    add("--field", type=positive, metavar="TESLA", help="3 or 7; any other needs --kappa, --lambda and --t1")
    add("--voxel-size", type=positive, nargs="+", required=True, metavar="MM", help="one edge, or three")
    add("--tr", type=positive, required=True, metavar="SECONDS", help="the repetition time")
    add("--volumes", type=number(int, 1, 10**9), metavar="N", help="volumes averaged (default: 1)")
    add("--voxels", type=number(int, 1, 10**9), metavar="N", help="voxels averaged (default: 1)")
    add("--kappa", type=positive, help="thermal SNR per cubic mm, at TR 5.4 s")
    add(
        "--lambda",
        dest="lambda_",
        metavar="LAMBDA",
        type=number(float, 0),
        help="physiological noise, as a share of the signal",
    )
    add("--t1", type=positive, metavar="SECONDS", help="of grey matter")
    add(
        "--target",
        "--target-snr",
        type=positive,
        metavar="SNR",
        help="find the volumes, and the voxels, that reach it",
    )
    add("--plot", type=path, metavar="FILE", help="draw SNR against voxel size (.png, .svg or .pdf)")
    add("--json", action="store_true", help="print a JSON object")
    add("--version", action="version", version=f"bidslin {__version__}")
    return parser


def _plot(target: Path, acquisition: dict[str, Any]) -> None:
    from bidslin.report.figures.tsnr import plot_snr

    if target.suffix not in (".png", ".svg", ".pdf") or not target.parent.is_dir():
        raise InputError(f"--plot {target}: must end in .png, .svg or .pdf, in a folder that exists.")
    plot_snr(acquisition).savefig(target, dpi=150)


def _lines(found: dict[str, Any]) -> list[str]:
    """Put the predicted SNR, and what the target needs, into words."""
    lines = [
        f"SNR: {found['snr']:.3f}",
        f"  with thermal noise alone:       {found['thermal_snr']:.3f}",
        f"  with physiological noise alone: {found['physiological_snr'] or math.inf:.3f}",
    ]
    if "target" in found:
        volumes, voxels = found["volumes_needed"], found["voxels_needed"]
        if volumes:
            by_volumes = f"{counted(volumes, 'volume')} ({volumes * found['repetition_time']:g} s)"
        else:
            by_volumes = "cannot be reached by more volumes"
        if voxels:
            by_voxels = counted(voxels, "voxel")
        else:
            by_voxels = "cannot be reached by more voxels, which share their physiological noise"
        lines += [
            f"SNR {found['target']:g} with {counted(found['voxels'], 'voxel')}: {by_volumes}",
            f"SNR {found['target']:g} with {counted(found['volumes'], 'volume')}: {by_voxels}",
        ]
    return lines


def _run(arguments: argparse.Namespace) -> int:
    scan = {
        "field": arguments.field,
        "voxel_size": arguments.voxel_size,
        "kappa": arguments.kappa,
        "lambda_": arguments.lambda_,
        "t1": arguments.t1,
        "repetition_time": arguments.tr,
    }
    volumes = arguments.volumes or 1
    voxels = arguments.voxels or 1
    acquisition = scan | {"volumes": volumes, "voxels": voxels}
    predicted = predict_snr(**acquisition)
    found = {
        "snr": predicted.snr,
        "thermal_snr": predicted.thermal,
        # JSON has no infinity.
        "physiological_snr": predicted.physiological if predicted.physiological < math.inf else None,
    }
    for name, value in acquisition.items():
        if value is not None:
            found[name.rstrip("_")] = value
    if arguments.target:
        found["target"] = arguments.target
        found["volumes_needed"] = volumes_needed(arguments.target, **scan, voxels=voxels)
        found["voxels_needed"] = voxels_needed(arguments.target, **scan, volumes=volumes)
    if arguments.plot:
        _plot(arguments.plot, acquisition)
    if arguments.json:
        print(json.dumps(found, indent=2))
    else:
        print("\n".join(_lines(found)))
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run `bidslin-tsnr`: predict the SNR of an acquisition.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments, without the command's name. By default those of the process.

    Returns
    -------
    int
        The exit status: 0 for success, and 2 for wrong input.

    Examples
    --------
    >>> main(["--field", "3", "--voxel-size", "2", "--tr", "2"])
    SNR: 36.237
      with thermal noise alone:       40.991
      with physiological noise alone: 77.519
    0
    """
    arguments = build_parser().parse_args(argv)
    prepare_process()
    return run_guarded("bidslin-tsnr", lambda: _run(arguments))
