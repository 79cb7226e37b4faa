"""The `bidslin-simulate` command."""

import argparse
import shutil
from collections.abc import Sequence
from functools import partial

from bidslin import __version__
from bidslin.cli.console import run_guarded, say
from bidslin.cli.main import prepare_process
from bidslin.cli.parser import Parser
from bidslin.errors import InputError, counted
from bidslin.settings.option import flag
from bidslin.settings.values import number, path

_WITH_GROUP_EFFECTS = ("task", "adaptation", "phase-encoded")
_FMRI = (*_WITH_GROUP_EFFECTS, "linearity")
_SCENARIOS = (*_FMRI, "calcium")
# The scenarios that an option affects. One that is not listed affects them all.
_APPLIES_TO = {
    "design": ("task",),
    "conditions": ("task",),
    "sessions": ("task",),
    "session_difference": ("task",),
    "adaptation": ("adaptation", "phase-encoded"),
    "linear": ("linearity",),
    "between_sd": _WITH_GROUP_EFFECTS,
    "between_run_sd": _WITH_GROUP_EFFECTS,
    "vary_in": ("task", "adaptation"),
    "group_difference": _WITH_GROUP_EFFECTS,
    "voxel_size": _FMRI,
    "shape": _FMRI,
    "noise": _FMRI,
    "motion": _FMRI,
}


def build_parser() -> Parser:
    """Build the parser of `bidslin-simulate`."""
    parser = Parser(prog="bidslin-simulate", description="Write a BIDS dataset with known truth.")
    add = parser.add_argument
    add_count = partial(add, metavar="N")
    add_effect = partial(add, type=number(float, -50, 50), metavar="PERCENT")
    add_sd = partial(add, type=number(float, 0, 20), metavar="PERCENT")
    add("out_dir", metavar="OUT_DIR", type=path, help="a new or empty folder")
    add("--scenario", choices=_SCENARIOS, default="task", help="default: task")
    add_count(
        "--subjects",
        "--n-subjects",
        type=number(int, 1, 10_000),
        help="default: 8; every second one is a patient",
    )
    add_count("--sessions", type=number(int, 1, 20), help="for each subject (default: 1, unlabelled)")
    add_effect("--session-difference", help="added to the effect in each later session")
    add_count(
        "--runs", "--n-runs", type=number(int, 1, 100), help="for each subject (default: the scenario's)"
    )
    add_count(
        "--volumes", "--n-volumes", type=number(int, 10, 30_000), help="in each run (default: the scenario's)"
    )
    add("--tr", type=number(float, 0.02, 10), metavar="SECONDS", help="default: the scenario's")
    size = parser.add_mutually_exclusive_group().add_argument
    size("--voxel-size", type=number(float, 1, 40), metavar="MM", help="default: 6; 2 gives 97x115x97")
    size(
        "--shape",
        type=number(int, 2, 256),
        nargs=3,
        metavar=("X", "Y", "Z"),
        help="the grid, in place of --voxel-size",
    )
    add("--design", choices=("block", "event"), help="16 s blocks (the default), or 1 s events")
    add_count("--conditions", type=number(int, 1, 8), help="default: 2, face and house")
    add_effect("--effect", help="the peak response (default: 2); calcium: 5 times the peak dF/F")
    add_sd("--noise", help="its standard deviation (default: 1)")
    add_sd("--between-sd", help="of the effect between subjects (default: 0.2)")
    add_sd("--between-run-sd", help="of the effect between runs (default: 0)")
    add(
        "--vary-in",
        choices=("regions", "brain"),
        help="where the effect varies between subjects and runs: in the active regions (the default), "
        "or in the whole brain, which gives each subject true responses outside the regions",
    )
    add_effect("--group-difference", help="added to patients' effect, or to their adaptation")
    add(
        "--adaptation",
        type=number(float, 0, 10),
        metavar="RATIO",
        help="the last response over the first (default: 0.5)",
    )
    add(
        "--linear",
        action="store_true",
        default=None,
        help="a linear system, in place of the paper's findings",
    )
    add(
        "--motion",
        type=number(float, 0, 5),
        metavar="MM",
        help="the head moves by up to so many mm and degrees in the raw images, and a T1w image is added",
    )
    add("--seed", type=number(int, 0), help="default: 0")
    add("--version", action="version", version=f"bidslin {__version__}")
    return parser


def _run(arguments: argparse.Namespace) -> int:
    from bidslin.simulate.calcium import simulate_calcium
    from bidslin.simulate.fmri import simulate_fmri
    from bidslin.simulate.study import Study

    options = {name: value for name, value in vars(arguments).items() if value is not None}
    for name in options:
        if arguments.scenario not in _APPLIES_TO.get(name, _SCENARIOS):
            raise InputError(f"{flag(name)} has no effect on the {arguments.scenario} scenario. Drop it.")
    study = Study(**options)
    if arguments.vary_in and not (study.between_sd or study.between_run_sd):
        raise InputError("--vary-in has no effect when --between-sd and --between-run-sd are 0. Drop it.")
    if study.out_dir.exists() and (not study.out_dir.is_dir() or any(study.out_dir.iterdir())):
        raise InputError(
            f"{study.out_dir}: is not empty. Choose a new folder, so that nothing is overwritten."
        )
    try:
        if study.scenario == "calcium":
            simulate_calcium(study)
        else:
            simulate_fmri(study)
    except BaseException:
        # The folder was empty, and half a dataset would pass for a whole one.
        for made in study.out_dir.glob("*"):
            if made.is_dir():
                shutil.rmtree(made)
            else:
                made.unlink()
        raise
    say(
        f"Simulated {counted(study.subjects, 'subject')} in {study.out_dir}; "
        "the truth is in derivatives/truth."
    )
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run `bidslin-simulate`: write a BIDS dataset with known truth.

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
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     main([folder, "--subjects", "2", "--runs", "1", "--voxel-size", "24"])
    ...     sorted(subject.name for subject in Path(folder).glob("sub-*"))
    0
    ['sub-01', 'sub-02']
    """
    arguments = build_parser().parse_args(argv)
    prepare_process()
    return run_guarded("bidslin-simulate", lambda: _run(arguments))
