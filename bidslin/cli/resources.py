"""The plugin, cores and memory of a call: the command line's, else the plugin file's, else the machine's."""

import argparse
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from bidslin import limits
from bidslin.errors import InputError
from bidslin.settings.slurm import overruled, slurm_request

_MEMORY_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _available_cpus() -> int:
    """The machine's cores, or what a container or Slurm allows of them."""
    count = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        count = len(os.sched_getaffinity(0))
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        count = min(count, max(1, quota // period))
    with suppress(KeyError, ValueError):
        count = min(count, int(os.environ["SLURM_CPUS_PER_TASK"]))
    return count


def _available_gb() -> float:
    """The machine's memory, or what a container or Slurm allows of it."""
    allowed = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in _MEMORY_LIMITS:
        with suppress(OSError, ValueError):
            allowed.append(int(Path(name).read_text()))
    for name, times in (("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", _available_cpus())):
        with suppress(KeyError, ValueError):
            megabytes = int(os.environ[name]) * times
            if megabytes:  # 0 sets no limit
                allowed.append(megabytes * 2**20)
    return 0.9 * min(allowed) / 2**30


def _plugin(arguments: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    """Find the Nipype plugin's name and arguments, from `--plugin` and the plugin file."""
    if not arguments.use_plugin:
        return arguments.plugin or "MultiProc", {}
    import yaml

    from bidslin.dataset.text import read_text

    try:
        content = yaml.safe_load(read_text(arguments.use_plugin, limits.JSON_BYTES)[0])
    except yaml.YAMLError as error:
        reason = " ".join(str(error).split())
        raise InputError(f"{arguments.use_plugin}: is not valid YAML or JSON. {reason}") from None
    if (
        not isinstance(content, dict)
        or set(content) - {"plugin", "plugin_args"}
        or not isinstance(content.get("plugin_args") or {}, dict)
    ):
        raise InputError(
            f"{arguments.use_plugin}: must hold `plugin`, a name, and `plugin_args`, a mapping, "
            "and nothing else."
        )
    if arguments.plugin and content.get("plugin", arguments.plugin) != arguments.plugin:
        raise InputError(f"--plugin {arguments.plugin} contradicts {arguments.use_plugin}. Drop one.")
    plugin_args = dict(content.get("plugin_args") or {})
    if "template" in plugin_args:
        plugin_args["template"] = _template(str(plugin_args["template"]), arguments.use_plugin)
    return content.get("plugin") or arguments.plugin or "MultiProc", plugin_args


def _template(template: str, plugin_file: Path) -> str:
    """A batch script's text. A file is looked for in the current folder, then beside the plugin file."""
    from bidslin.dataset.text import read_text

    if "\n" in template or template.startswith("#"):
        return template
    for path in (Path(template).expanduser(), plugin_file.parent / template):
        if path.is_file():
            return read_text(path, limits.JSON_BYTES)[0]
    raise InputError(
        f"{plugin_file}: the template '{template}' is no file here or beside it. Give its path, or its text."
    )


def _limit(plugin_args: dict[str, Any], name: str, kind: Any, plugin_file: Path) -> Any:
    """Take a limit on cores or memory out of `plugin_args`, where it would overrule the command line."""
    value = plugin_args.pop(name, None)
    if value is not None and not (isinstance(value, kind) and value > 0):
        wanted = "whole number" if kind is int else "number"
        raise InputError(f"{plugin_file}: {name} must be a {wanted} above 0, not {value!r}.")
    return value


def resource_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """The fields of Settings that say how the work is run."""
    plugin, plugin_args = _plugin(arguments)
    n_cpus = _limit(plugin_args, "n_procs", int, arguments.use_plugin)
    mem_gb = _limit(plugin_args, "memory_gb", int | float, arguments.use_plugin)
    if plugin == "SLURM":
        plugin_args = overruled(plugin_args, cores=bool(arguments.n_cpus), memory=bool(arguments.mem_gb))
        request = slurm_request(plugin_args)
        n_cpus = request.cores or n_cpus
        mem_gb = request.mem_gb or mem_gb
    return {
        "plugin": plugin,
        "plugin_args": plugin_args,
        "n_cpus": arguments.n_cpus or n_cpus or _available_cpus(),
        "mem_gb": arguments.mem_gb or mem_gb or _available_gb(),
    }
