"""Running batches of tasks on a Nipype plugin, and saying plainly what failed."""

import errno
import gc
import getpass
import logging
import os
import re
import shlex
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from nipype.pipeline import plugins

from bidslin.derivatives.reruns.freshness import is_done
from bidslin.errors import InputError, listing, nearest
from bidslin.settings import Settings
from bidslin.settings.slurm import slurm_request
from bidslin.tasks.task import Task
from bidslin.workflows.base import Batch, init_planned_wf
from bidslin.workflows.plugin import LocalPlugin
from bidslin.workflows.stopping import insistent_interrupts, signals_for_workers, stop_jobs

# Nipype's scheduler takes time in proportion to the graph at every poll, so subjects go in waves.
_SUBJECTS_IN_A_WAVE = {"MultiProc": 32}
_SUBJECTS_ON_A_CLUSTER = 200
_LOCAL_PLUGINS = ("MultiProc", "Linear", "LegacyMultiProc")
_LOG = logging.getLogger("bidslin")


def check_plugin(settings: Settings) -> None:
    """Refuse a plugin that Nipype lacks, that does not wait, or that cannot use the work folder."""
    name = settings.plugin
    scripts = settings.work_dir or settings.out_dir
    known = [member.removesuffix("Plugin") for member in dir(plugins) if member.endswith("Plugin")]
    if name not in known:
        raise InputError(f"--plugin: Nipype has no plugin '{name}'. {nearest(name, known)}")
    if name.endswith(("Graph", "DAGMan")) or name == "Debug":
        raise InputError(
            f"--plugin {name} returns before the work is done. Use one that waits, such as SLURM or SGE."
        )
    # Nipype writes paths into its batch scripts unquoted.
    if name not in _LOCAL_PLUGINS and shlex.quote(str(scripts)) != str(scripts):
        raise InputError(
            f"{scripts}: --plugin {name} cannot work in a path with spaces or symbols. "
            "Give a plain --work-dir."
        )


def _plain_reason(text: str) -> str:
    """The message at the end of a traceback."""
    errors = list(re.finditer(r"^\s*([\w.]*(?:Error|Exception)): ?(.*)$", text, re.MULTILINE))
    if not errors:
        return text.strip()[-300:] or "it stopped without a message"
    kind, message = errors[-1].groups()
    if any(f"[Errno {code}]" in text for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)):
        return f"{message}. The disk is full: make room, or choose another OUT_DIR or --work-dir"
    if kind.endswith("MemoryError"):
        return f"out of memory ({message}). Lower --mem-gb or --n-cpus"
    if kind.endswith(("InputError", "RuntimeError")):
        return message
    return f"{kind}: {message} (--debug shows the traceback)"


def _ask_slurm_for_resources(workflow: Any, settings: Settings) -> None:
    """What each step needs, unless the user has said what every job gets."""
    request = slurm_request(settings.plugin_args)
    for name in workflow.list_node_names():
        node = workflow.get_node(name)
        words = []
        if request.cores is None:
            words.append(f"--cpus-per-task={node.n_procs}")
        if not request.asks_for_memory:
            words.append(f"--mem={int(1024 * min(1.5 * node.mem_gb + 0.25, settings.mem_gb))}M")
        node.plugin_args = {"sbatch_args": " ".join(words)}


def _failures(runner: Any, crashes: Path, error: Exception) -> dict[str, str]:
    """The reason for each failed node, by name. An error that belongs to no node has the name ""."""
    texts = dict(runner.failures) if isinstance(runner, LocalPlugin) else {}
    for path in crashes.glob("crash-*.txt"):
        text = path.read_text("utf-8", "replace")
        texts[text.partition("\n")[0].removeprefix("Node: ")] = text
    texts = texts or {"": f"{type(error).__name__}: {error}"}
    _LOG.debug("%s", "\n".join(texts.values()))
    return {name: _plain_reason(text) for name, text in texts.items()}


def run_workflow(
    workflow: Any, settings: Settings, plugin: str, on_finished: Callable[[str], None]
) -> dict[str, str]:
    """Run a workflow on a plugin. Returns why each node that failed did so, by its full name.

    `on_finished` is called with the full name of each node that succeeds.
    """
    crashes = Path(workflow.base_dir, f"{workflow.name}_crashes")
    is_local = plugin in _LOCAL_PLUGINS
    workflow.config["execution"] = {
        "crashdump_dir": str(crashes),
        "crashfile_format": "txt",
        "create_report": "false",
        "check_version": "false",
        "stop_on_first_crash": "false",
        "remove_unnecessary_outputs": "false",
        # With this on, one failed node would stop all the others.
        "remove_node_directories": "false",
        "poll_sleep_duration": 0.002 if is_local else 1.0,
    }
    arguments = dict(settings.plugin_args) if plugin == settings.plugin else {}
    if is_local:
        arguments |= {"n_procs": settings.n_cpus, "memory_gb": settings.mem_gb}
        arguments.setdefault("raise_insufficient", False)
    else:
        # Nipype names batch jobs after it, and cron jobs and containers often lack it.
        os.environ.setdefault("LOGNAME", getpass.getuser())
    if plugin == "SLURM":
        _ask_slurm_for_resources(workflow, settings)

    def on_status(node: Any, status: str) -> None:
        check_interrupts()
        if status == "end":
            on_finished(node.fullname)

    runner = None
    # Nipype collects garbage at every poll, and forked workers would copy every page that it touches.
    gc.freeze()
    try:
        make_runner = LocalPlugin if plugin == "MultiProc" else getattr(plugins, f"{plugin}Plugin")
        with signals_for_workers():
            runner = make_runner(plugin_args=arguments | {"status_callback": on_status})
        with insistent_interrupts() as check_interrupts:
            workflow.run(plugin=runner)
    except Exception as error:
        return _failures(runner, crashes, error)
    finally:
        gc.unfreeze()
        stop_jobs(plugin, runner)
        if isinstance(runner, LocalPlugin):
            runner.stop()
    return {}


def _waves(batches: Sequence[Batch], size: int) -> Iterator[list[Batch]]:
    """Subjects' own work in waves; then all that spans subjects, or rests on what does."""
    late: dict[str, Batch] = {}
    by_subject: dict[str | None, list[Batch]] = {}
    for batch in batches:
        if batch.tasks[0].subject is None or any(key in late for task in batch.tasks for key in task.needs):
            late |= {task.key: batch for task in batch.tasks}
        else:
            by_subject.setdefault(batch.tasks[0].subject, []).append(batch)
    subjects = list(by_subject.values())
    spanning = list({batch.name: batch for batch in late.values()}.values())
    waves = []
    for start in range(0, len(subjects), size):
        waves.append(list(chain.from_iterable(subjects[start : start + size])))
    if len(waves) == 1:
        waves[0] += spanning
    elif spanning:
        waves.append(spanning)
    return iter(waves)


def execute(
    batches: Sequence[Batch], settings: Settings, work_dir: Path, on_results: Callable[[int], None]
) -> list[tuple[Task, str]]:
    """Run all that can be run. Gives each task that did not finish, with the reason.

    `on_results` is called with the number of results that have just been written.
    """
    unfinished: dict[str, tuple[Task, str]] = {}
    unwritten = {f"{batch.name}.{batch.last_node}": len(batch.tasks) for batch in batches}

    def count_results(node_name: str) -> None:
        """Count a batch's results when its last node has written them."""
        _, _, within_wave = node_name.partition(".")
        if within_wave in unwritten:
            on_results(unwritten.pop(within_wave))

    def lacking(tasks: Sequence[Task]) -> str | None:
        """Why these tasks cannot run, if they need results that are missing."""
        names = []
        for task in tasks:
            for key in task.needs:
                if key in unfinished:
                    missing, _ = unfinished[key]
                    names.append(f"sub-{missing.subject}" if missing.subject else f"node '{missing.node}'")
        if not names:
            return None
        return f"not run, because the results of {listing(dict.fromkeys(names))} are missing"

    size = max(_SUBJECTS_IN_A_WAVE.get(settings.plugin, _SUBJECTS_ON_A_CLUSTER), 2 * settings.n_cpus)
    for number, wave in enumerate(_waves(batches, size)):
        ready = []
        for batch in wave:
            if reason := lacking(batch.tasks):
                unfinished |= {task.key: (task, reason) for task in batch.tasks}
            else:
                ready.append(batch)
        if not ready:
            continue
        workflow = init_planned_wf(
            batches=ready,
            out_dir=settings.out_dir,
            work_dir=work_dir,
            name=f"bidslin_{number}_wf",
            tidy=not settings.debug,
        )
        reasons = run_workflow(workflow, settings, settings.plugin, count_results)
        # The records, not the plugin's word, say what is finished.
        for batch in ready:
            crash = next((reason for name, reason in reasons.items() if f".{batch.name}." in name), None)
            reason = crash or lacking(batch.tasks) or reasons.get("") or "it did not finish"
            for task in batch.tasks:
                if not is_done(settings.out_dir, task):
                    unfinished[task.key] = task, reason
    return list(unfinished.values())
