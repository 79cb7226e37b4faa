#!/usr/bin/env python
"""Store what the installed bidslin promises: its flags and names, and a tiny folder of each analysis.

    tools/freeze_release.py SCRATCH_FOLDER tests/released/format-N

Run it once for a release that changes the format, with that release installed. The scratch folder's path
stays in the stored results, so choose a neutral one such as /data. The files that pass between the nodes of
a user's pipeline are stored too, since a later release meets them in Nipype's work folder.
"""

import gzip
import inspect
import io
import json
import pickle
import subprocess
import sys
import tarfile
from importlib import import_module
from pathlib import Path
from typing import Any

import tifffile

TINY = "--subjects 2 --runs 1 --shape 6 6 6"
# The simulator's options, then bidslin's.
STUDIES = {
    "glm": (
        "--subjects 3 --runs 2 --shape 5 5 5 --volumes 50",
        "group --smoothing 20 --confounds motion12 --contrast diff=face-house",
    ),
    "adaptation": (f"--scenario adaptation {TINY}", "group --analysis adaptation"),
    "betaseries": ("--subjects 1 --runs 1 --shape 5 5 5 --volumes 50", "participant --analysis betaseries"),
    "linearity": (
        "--scenario linearity --noise 0.2 --subjects 2 --runs 1 --shape 4 4 4",
        "group --analysis linearity --localizer-task localizer --n-null 2000",
    ),
    "calcium": ("--scenario calcium --subjects 1 --volumes 80", "group --analysis calcium"),
    "realign": ("--subjects 1 --runs 1 --voxel-size 16 --volumes 24 --motion 1", "participant --realign"),
    "visits": (
        "--subjects 5 --sessions 2 --runs 1 --shape 4 4 4 --volumes 50",
        "group --contrast diff=face-house --group-formula 0+session+(1|subject) --correction tfce "
        "--n-permutations 20 --outputs minimal",
    ),
}


def flags(command: str) -> dict[str, Any]:
    parser = import_module(f"bidslin.cli.{command}").build_parser()
    return {
        flag: {"nargs": action.nargs, "choices": list(action.choices or ())}
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def signature(public: Any) -> dict[str, Any]:
    if inspect.isclass(public):
        return {"inputs": sorted(public().inputs.get()), "outputs": sorted(public.output_spec().get())}
    return {
        "parameters": [
            str(each.replace(annotation=each.empty)) for each in inspect.signature(public).parameters.values()
        ]
    }


def promises() -> dict[str, Any]:
    names = {}
    for package in ("stats", "interfaces", "workflows"):
        module = import_module(f"bidslin.{package}")
        names |= {f"{package}.{name}": signature(getattr(module, name)) for name in module.__all__}
    return {"commands": {command: flags(command) for command in ("main", "simulate", "tsnr")}, "names": names}


def crop_movies(bids: Path) -> None:
    """The simulator's field of view would take megabytes."""
    for path in bids.rglob("*.ome.tif"):
        tifffile.imwrite(
            path,
            tifffile.imread(path)[:, 2:6, 16:44, 16:44],
            metadata={"axes": "TZYX"},
            photometric="minisblack",
        )


def classes_in_results(work_dir: Path) -> list[str]:
    """The dotted names of bidslin's classes that Nipype has pickled among its nodes' results."""
    found = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            found.add(f"{module}.{name}")
            return super().find_class(module, name)

    for path in work_dir.rglob("result_*.pklz"):
        Recorder(io.BytesIO(gzip.decompress(path.read_bytes()))).load()
    return sorted(name for name in found if name.startswith("bidslin."))


def store_pipelines(scratch: Path, archive: tarfile.TarFile) -> list[str]:
    """Run the public workflows, and store what their nodes hand on. Gives the classes that Nipype names."""
    folder = scratch / "pipelines"
    subprocess.run([sys.executable, Path(__file__).with_name("pipelines.py"), scratch, folder], check=True)
    for path in sorted((folder / "work").rglob("*.pickle")):
        archive.add(path, path.relative_to(scratch))
    return classes_in_results(folder / "work")


def main(scratch: Path, target: Path) -> None:
    with tarfile.open(target.with_suffix(".tar.xz"), "w:xz") as archive:
        for name, (simulated, analysed) in STUDIES.items():
            bids, out = scratch / name / "bids", scratch / name / "out"
            simulate = "import sys; from bidslin.cli.simulate import main; sys.exit(main())"
            subprocess.run([sys.executable, "-c", simulate, bids, *simulated.split()], check=True)
            crop_movies(bids)
            report = [] if name == "betaseries" else ["--no-report"]
            subprocess.run(
                [sys.executable, "-m", "bidslin", bids, out, *analysed.split(), *report], check=True
            )
            archive.add(scratch / name, name)
        pickled = store_pipelines(scratch, archive)
    calls = {name: analysed.split() for name, (_, analysed) in STUDIES.items()}
    content = promises() | {"calls": calls, "pickled": pickled}
    target.with_suffix(".json").write_text(json.dumps(content, indent=1) + "\n")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
