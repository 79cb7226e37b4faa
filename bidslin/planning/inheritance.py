"""Which options a `group` call takes over from the calls that OUT_DIR has saved."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bidslin.dataset.study import exclusion
from bidslin.dataset.text import read_json
from bidslin.derivatives import names
from bidslin.derivatives.atomic import read_saved_json
from bidslin.derivatives.reruns.calls import SavedCall, wrote_model
from bidslin.model.loading import first_node_of
from bidslin.settings import Settings
from bidslin.settings.saved import IMAGE_SOURCES, OF_THE_GROUP, SHAPING, Options, only
from bidslin.tasks.call import Call

# What a model file does not say.
_BESIDE_A_MODEL = (*IMAGE_SOURCES, "ignore", "force_index", "from_maps", "exclude", "outputs")
# A new value of the first option makes the saved ones of the others void.
_VOIDS = {
    "group_formula": ("group_contrast",),
    "group_effects": ("sandwich", "variance_smoothing", "variance_estimator", "variance_groups", "robust"),
}


@dataclass(frozen=True)
class Inheritance:
    """The saved `options`, with the content of their model file, and the subjects' inference options.

    `own_options` are those that were given for this group name, and `is_shaped` says that they are all there
    are. `remark` is for the console.
    """

    options: Options
    model_content: dict[str, Any] | None
    for_subjects: Options
    own_options: Options = field(default_factory=dict)
    is_shaped: bool = False
    remark: str = ""


def is_whole_subject(pattern: str) -> bool:
    """Whether a pattern of --exclude names a subject and nothing else."""
    return list(exclusion(pattern)) == ["sub"]


def _joined(first: Options, second: Options) -> Options:
    """The second's options win, but what either leaves out stays out."""
    options = first | second
    for name in ("exclude", "ignore"):
        if name in options:
            options[name] = list(dict.fromkeys([*first.get(name, []), *second.get(name, [])]))
    return options


def _left_out_by_jobs(out_dir: Path, model: str) -> Options:
    """The runs and images that the latest job of each subject left out."""
    options: Options = {}
    for log in sorted((out_dir / names.LOGS).glob(names.log("sub-*", "settings.json", model).name)):
        logged = read_saved_json(log) or {}
        scope = log.name.partition("_")[0]
        patterns = []
        for pattern in logged.get("exclude", []):
            subject = exclusion(pattern).get("sub")
            if subject is None and logged.get("participant_label"):
                patterns.append(f"{scope}_{pattern}")
            elif f"sub-{subject}" == scope and not is_whole_subject(pattern):
                patterns.append(pattern)
        left_out = {"exclude": patterns, "ignore": logged.get("ignore", [])}
        options = _joined(options, {name: values for name, values in left_out.items() if values})
    return options


def _group_call(name: str, base: Call, saved: Sequence[SavedCall]) -> SavedCall | None:
    """The latest group analysis of this name, on the same data as `base`."""
    for other in saved:
        call = other.call
        is_alike = (call.name, call.analysis, call.geometry) == (base.name, base.analysis, base.geometry)
        if call.is_group and call.group_name == name and is_alike and call.tasks == base.tasks:
            return other
    return None


def _unnamed_options(out_dir: Path, base: Call, saved: Sequence[SavedCall]) -> Options:
    """The options of `base`, as an unnamed analysis of all subjects would have them."""
    options = dict(base.options)
    if base.group_name:  # only its lower levels are meant for others
        kept = [pattern for pattern in options.pop("exclude", []) if not is_whole_subject(pattern)]
        options = {name: value for name, value in options.items() if name not in OF_THE_GROUP}
        options |= base.for_subjects
        if kept:
            options["exclude"] = kept
        if "aggregate" in options:
            options |= only(base.options, ("atlas",))
    # A job that adds a subject to the same lower levels does not undo the group's model.
    earlier = _group_call("", base, saved)
    if earlier and only(earlier.call.options, SHAPING) == only(options, SHAPING):
        options = _joined(only(earlier.call.options, (*OF_THE_GROUP, "exclude")), options)
    options = _joined(options, _left_out_by_jobs(out_dir, base.name))
    return {name: value for name, value in options.items() if name not in ("participant_label", "task")}


def _edited_file(out_dir: Path, latest: SavedCall | None, saved: Sequence[SavedCall]) -> Path | None:
    """The saved model of `latest`, if the user has changed it and no later call wrote to the same file."""
    if latest is None:
        return None
    last_to_write = next(other for other in saved if other.model_file == latest.model_file)
    if latest is not last_to_write:
        return None
    path = out_dir / latest.model_file
    return path if path.is_file() and not wrote_model(out_dir, path) else None


def _with_model_file(inheritance: Inheritance, edited: Path | None) -> Inheritance:
    """A model file counts as it is now. Only where it has gone is the saved content used."""
    if edited:
        options = only(inheritance.options, _BESIDE_A_MODEL) | {"model": str(edited)}
        return replace(inheritance, options=options, model_content=read_json(edited), for_subjects={})
    path = Path(inheritance.options.get("model", ""))
    if path.is_absolute() and path.is_file() and (content := read_json(path)) != inheritance.model_content:
        return replace(inheritance, model_content=content, remark="; that file has changed since")
    return inheritance


def inherit(settings: Settings, base: SavedCall, saved: Sequence[SavedCall]) -> Inheritance:
    """What `settings` take over from `base`, the latest call on some task, and from its group analyses."""
    call = base.call
    out_dir = settings.out_dir
    named = _group_call(settings.group_name, call, saved) if settings.group_name else None
    if named and named.call.is_shaped:
        call = named.call
        options = dict(call.options)
        for_subjects = call.for_subjects
    else:
        options = _unnamed_options(out_dir, call, saved)
        for_subjects = only(options, OF_THE_GROUP)
        if named:  # the unnamed analysis may have changed since this one took its options from it
            lower = {
                name: value for name, value in options.items() if name not in OF_THE_GROUP or name == "atlas"
            }
            options = _joined(lower, only(named.call.options, OF_THE_GROUP) | named.call.own_options)
    options.pop("task", None)
    for name, voided in _VOIDS.items():
        if getattr(settings, name):
            options = {other: value for other, value in options.items() if other not in voided}
    inheritance = Inheritance(options, call.source, for_subjects)
    if named:
        own_options = {name: value for name, value in named.call.own_options.items() if name in options}
        inheritance = replace(inheritance, own_options=own_options, is_shaped=named.call.is_shaped)
    edited = _edited_file(out_dir, named, saved)
    if not (edited or call.group_name):
        edited = _edited_file(out_dir, base, saved)
    return _with_model_file(inheritance, edited)


def _used_by(call: Call, option: str) -> set[str]:
    """The names of the contrasts, factors or modulators in a model that options built."""
    if option != "modulator":  # a factor's main effect is a contrast with its name
        return set(call.run_contrasts)
    node = first_node_of(call.model)
    return set(node["Transformations"]["Instructions"][0]["Input"] if "Transformations" in node else [])


def without_other_tasks(options: Options, continued: Sequence[Call], saved: Sequence[Call]) -> Options:
    """Drop the contrasts, factors and modulators that only tasks which are not continued have used."""
    options = dict(options)
    if "model" in options:
        return options
    tasks = {task for call in continued for task in call.tasks}
    others = [call for call in saved if not call.source and not tasks.intersection(call.tasks)]
    for option in ("contrast", "factor", "modulator"):
        foreign = {name for call in others for name in _used_by(call, option)}
        foreign -= {name for call in continued for name in _used_by(call, option)}
        values = options.pop(option, [])
        names = values if option == "modulator" else [name for name, _ in values]
        if kept := [value for name, value in zip(names, values) if name not in foreign]:
            options[option] = kept
    return options
