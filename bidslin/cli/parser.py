"""The command line, made from the options' declarations. It imports nothing heavy: --help is instant."""

import argparse
import copy
import re
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from bidslin import __version__
from bidslin.errors import did_you_mean
from bidslin.settings import OPTIONS
from bidslin.settings.analysis import all_analyses, analysis_names
from bidslin.settings.option import Option, flag
from bidslin.settings.values import path

# What `--help` shows: each option's name, a word for its value, and one line about it.
COMMON_OPTIONS = {
    "participant_label": ("LABEL", "the subjects to analyse (default: all)"),
    "task": ("TASK", "the tasks to analyse (default: all)"),
    "derivatives": ("DIR", "preprocessed data (default: in BIDS_DIR/derivatives)"),
    "space": ("SPACE", "such as T1w or fsLR (default: MNI152NLin2009cAsym)"),
    "contrast": ("NAME=EXPR", 'such as "houseVsFace=house - face"; repeatable'),
    "confounds": ("NAME", "such as motion24 or wm_csf (default: motion6)"),
    "smoothing": ("FWHM", "in mm (default: none)"),
    "group_formula": ("FORMULA", 'over participants.tsv, such as "0 + group"'),
    "group_contrast": ("NAME=EXPR", 'such as "diff=patient - control"; repeatable'),
    "correction": ("METHOD", "such as fdr (the default), voxel, cluster or tfce"),
    "alpha": ("ALPHA", "the level of significance (default: 0.05)"),
    "model": ("FILE", "a BIDS Stats Model, in place of contrasts and formulas"),
    "n_cpus": ("N", "how many cores to use (default: all)"),
    "dry_run": ("", "print the plan and stop"),
}
_EXAMPLE = """example:
  bidslin data/bids data/results group --smoothing 6 --contrast "houseVsFace=house - face"
  Then open data/results/group.html. Add --dry-run to see the plan first."""


class Parser(argparse.ArgumentParser):
    """The parser of all three commands. Every long option also works with underscores."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parse the arguments, reading underscores in long options' names as hyphens."""
        typed = sys.argv[1:] if args is None else [str(word) for word in args]
        words: list[str] = []
        for word in typed:
            if word.startswith("--"):
                name, equals, value = word.partition("=")
                word = name.replace("_", "-") + equals + value
            if words[-1:] == ["--search-mask"] and re.match(r"-[\d.]", word):
                # argparse would take a sphere in the left hemisphere for a flag.
                word = f"{words.pop()}={word}"
            words.append(word)
        return super().parse_known_args(words, namespace)

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parse the arguments, and offer the nearest flags for one that is unknown."""
        arguments, unknown = self.parse_known_args(args, namespace)
        if not unknown:
            return arguments
        message = f"unrecognized arguments: {' '.join(unknown)}"
        if unknown[0].startswith("--"):
            flags = [each for action in self._actions for each in action.option_strings]
            if suggestion := did_you_mean(unknown[0].partition("=")[0], flags):
                message += f". {suggestion}"
        return self.error(message)

    def error(self, message: str) -> Any:
        """Exit with the message and a pointer to `--help`, in place of the whole usage."""
        self.exit(2, f"{self.prog}: error: {message}\nSee {self.prog} --help.\n")


def _common_help(parser: argparse.ArgumentParser) -> str:
    """Write the text of `--help`: the arguments, the common options and an example."""
    # argparse has no public way to list its options.
    actions = {action.dest: action for action in parser._actions}
    common = []
    for name, (value, text) in COMMON_OPTIONS.items():
        action = copy.copy(actions[name])
        action.option_strings, action.metavar, action.help = [flag(name)], value, text
        common.append(action)
    level = copy.copy(actions["analysis_level"])
    level.metavar = "LEVEL"
    sections = {
        "arguments": [actions["bids_dir"], actions["out_dir"], level],
        "common options": [*common, actions["help_all"], actions["version"]],
    }
    formatter = argparse.HelpFormatter(parser.prog, max_help_position=41)
    formatter.add_usage(parser.usage, [], [])
    formatter.add_text(parser.description)
    for title, members in sections.items():
        formatter.start_section(title)
        formatter.add_arguments(members)
        formatter.end_section()
    return f"{formatter.format_help()}\n{_EXAMPLE}"


class _ShowCommonHelp(argparse.Action):
    """Print the common options and exit. The parser's own `format_help` still gives every option."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(_common_help(parser))
        parser.exit()


def _bounded_number(declared: Option) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        number = declared.kind(text)
        if complaint := declared.complaint(number):
            raise argparse.ArgumentTypeError(f"{complaint}, not {text}")
        return number

    # argparse names the function when the text is no number at all.
    convert.__name__ = "whole number" if declared.kind is int else "number"
    return convert


def _reader(declared: Option) -> Callable[[str], Any]:
    """Choose the function that turns an option's text into its value."""
    if declared.parse:
        return declared.parse
    if declared.kind in (int, float):
        return _bounded_number(declared)
    return path if declared.kind is Path else str


def _help(declared: Option) -> str:
    """Write an option's help, with its default unless that is nothing or the text states it."""
    text = declared.help.replace("%", "%%")  # argparse formats help with %
    default = declared.default
    if default is None or default is False or default == () or "default" in text:
        return text
    members = default if isinstance(default, tuple) else [default]
    shown = [f"{member:g}" if isinstance(member, float) else str(member) for member in members]
    return f"{text} (default: {' '.join(shown)})"


def _add(group: Any, name: str, declared: Option) -> None:
    """Add a declared option to a group of arguments."""
    short_aliases = [alias for alias in declared.aliases if not alias.startswith("--")]
    long_aliases = [alias for alias in declared.aliases if alias.startswith("--")]
    flags = [*short_aliases, flag(name), *long_aliases]
    if declared.kind is bool:
        group.add_argument(*flags, action="store_true", default=None, help=_help(declared))
        return
    action = "store"
    if declared.repeatable:
        action = "append"
    elif declared.count in ("+", "*"):
        action = "extend"
    group.add_argument(
        *flags,
        action=action,
        nargs=declared.count,
        type=_reader(declared),
        choices=declared.choices or None,
        metavar=declared.metavar,
        help=_help(declared),
    )


def build_parser() -> Parser:
    """Build the parser of `bidslin`, with a section of help for each group of options."""
    parser = Parser(
        prog="bidslin",
        usage="bidslin BIDS_DIR OUT_DIR {run,session,participant,group,dataset} [options]",
        description=(
            "Hierarchical linear models of task fMRI, from a BIDS dataset to derivatives and reports."
        ),
        add_help=False,
    )
    add = parser.add_argument
    add(
        "-h",
        "--help",
        action=_ShowCommonHelp,
        nargs=0,
        default=argparse.SUPPRESS,
        help="show the common options",
    )
    add("--help-all", action="help", help="show every option")
    add("bids_dir", metavar="BIDS_DIR", type=path, help="the BIDS dataset")
    add("out_dir", metavar="OUT_DIR", type=path, help="where results go; what is current there is reused")
    add(
        "analysis_level",
        choices=("run", "session", "participant", "group", "dataset"),
        help="participant fits runs and combines them; group (or dataset) also combines subjects",
    )
    sections: dict[str, dict[str, Option]] = {}
    for name, declared in OPTIONS.items():
        if name == "analysis":
            sections[declared.section] = {name: replace(declared, choices=tuple(analysis_names()))}
            for analysis in all_analyses():
                sections[f"--analysis {analysis.name}"] = analysis.declared
        else:
            sections.setdefault(declared.section, {})[name] = declared
    groups = {title: parser.add_argument_group(title) for title in sections}
    for title, options in sections.items():
        for name, declared in options.items():
            _add(groups[title], name, declared)
    add = groups["execute"].add_argument
    add("-v", "--verbose", action="count", default=0, help="show every note; twice for Nipype's log")
    add("-q", "--quiet", action="count", default=0, help="show errors only")
    add("--version", action="version", version=f"bidslin {__version__}")
    return parser
