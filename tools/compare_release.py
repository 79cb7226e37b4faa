#!/usr/bin/env python
"""Compare all outputs of some varied studies with those of a released commit.

    tools/compare_release.py SCRATCH_FOLDER [--commit COMMIT] [--only NAME ...] [--continued]

The release's outputs are made once, and kept in the scratch folder. Maps, tables, sidecars, records with
their fingerprints, notes and methods texts must be equal, as must the words and pictures of reports. With
--continued, this checkout also takes over the release's output, and must compute nothing.
"""

import argparse
import difflib
import gzip
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("BIDSLIN_TEST_DATA", ROOT.parent / "shared" / "data"))
SIMULATED = {
    "glm": "--subjects 6 --runs 2 --shape 8 9 8 --volumes 60 --group-difference 1",
    "events": "--subjects 3 --runs 2 --shape 6 6 6 --volumes 80 --design event --conditions 3",
    "visits": "--subjects 6 --sessions 2 --runs 1 --shape 6 6 6 --volumes 50",
    "adaptation": "--scenario adaptation --subjects 3 --runs 1 --shape 6 6 6",
    "cycles": "--scenario phase-encoded --subjects 2 --runs 2 --shape 6 6 6",
    "betaseries": "--subjects 1 --runs 1 --shape 6 6 6 --volumes 50",
    "linearity": "--scenario linearity --noise 0.2 --subjects 2 --runs 1 --shape 5 5 5",
    "calcium": "--scenario calcium --subjects 1 --volumes 80",
    "moving": "--subjects 1 --runs 2 --voxel-size 12 --volumes 30 --motion 2",
    "demo": "--voxel-size 4",
}
# Each case is a dataset, and the calls that are made on one output folder.
CASES = {
    "defaults": ("glm", "group --smoothing 20"),
    "groups": (
        "glm",
        "participant --contrast d=face-house --confounds motion24 scrub --no-report",
        "group --group-formula 1+group+age --group-contrast p=patient --correction tfce --n-permutations 50",
        "group --group-name plain --group-effects ols --correction cluster --n-permutations 50 --no-report",
    ),
    "job": ("glm", "participant --participant-label 02 --exclude sub-02_run-1 --no-report"),
    "basis": ("events", "group --hrf 'spm + derivative' --run-effects mixed --correction bonferroni"),
    "fir": ("events", "group --hrf fir --outputs minimal --search-mask 0,0,0,60 --tail positive"),
    "visits": ("visits", "group --group-formula '0 + session + (1 | subject)' --sandwich --no-report"),
    "maps": ("glm", "group --from-maps {released}/defaults --correction voxel --n-permutations 20"),
    "surfaces": ("surfaces", "group --space fsLR --smoothing 4 --contrast d=a-b --min-cluster-size 2"),
    "regions": ("surfaces", "group --atlas {bids}/halves.nii.gz --aggregate pca --error-ts"),
    "adaptation": ("adaptation", "group --analysis adaptation"),
    "cycles": ("cycles", "group --analysis adaptation --cycle-period 60 --no-report"),
    "betaseries": ("betaseries", "participant --analysis betaseries"),
    "linearity": ("linearity", "group --analysis linearity --localizer-task localizer --n-null 2000"),
    "calcium": ("calcium", "group --analysis calcium"),
    "realign": ("moving", "participant --realign"),
    "pipelines": ("glm",),
    "demo": ("demo", "group --smoothing 6"),
    "haxby": ("haxby", "participant --contrast hf=house-face"),
    "studyforrest": ("studyforrest", "participant -s 5 --contrast 'c=house + scene - 2*face'"),
}
_SURFACES = """
import sys, numpy, pathlib, support, surface_support
surface_support.surface_study(bids := pathlib.Path(sys.argv[1]))
support.write_image(bids / "halves.nii.gz", 1 + (numpy.indices(support.SHAPE)[0] > 2))
"""
# These follow from the time, from the place of the output folder, or from files that are compared themselves.
_VOLATILE_KEYS = ("State", "Seal", "Checksums", "Time", "Call")
# Facts that the release kept only in sentences. The texts that are made of them are compared.
_ADDED_KEYS = (
    "PercentChangeMeasure",
    "PercentChangePerUnit",
    "Comparisons",
    "ReferenceLevels",
    "NoteTopics",
    "Methods",
)
_VOLATILE_FILES = re.compile(r"logs/(calls|checksums|superseded|locks|reports-lock)")


def _python(source: Path, *arguments: object) -> str:
    """Run Python with the bidslin of a source tree, and give what it printed."""
    environment = os.environ | {"PYTHONPATH": f"{source}{os.pathsep}{source / 'tests'}", "NO_ET": "1"}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=environment, cwd=source, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{shlex.join(command)} failed in {source}:\n{done.stdout}{done.stderr}")
    return done.stdout + done.stderr


class Comparison:
    """The release's source, datasets and outputs in a scratch folder, each made when first needed."""

    def __init__(self, scratch: Path, commit: str) -> None:
        self.source, self.studies, self.released = (scratch / name for name in ("source", "studies", "out"))
        if not self.source.exists():
            self.source.mkdir(parents=True)
            tree = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
            subprocess.run(["tar", "-x", "-C", self.source], input=tree.stdout, check=True)

    def dataset(self, name: str) -> Path:
        bids = self.studies / name / "bids"
        if name in SIMULATED and not bids.exists():
            simulate = "import sys; from bidslin.cli.simulate import main; sys.exit(main())"
            _python(self.source, "-c", simulate, bids, *SIMULATED[name].split())
        elif name == "surfaces" and not bids.exists():
            _python(self.source, "-c", _SURFACES, bids)
        return bids if bids.exists() else SHARED / name

    def run(self, source: Path, case: str, out: Path, last_only: bool = False) -> str:
        """Make a case's calls, and give what the last one printed."""
        name, *calls = CASES[case]
        bids = self.dataset(name)
        if case == "pipelines":
            for other in ("betaseries", "adaptation"):
                self.dataset(other)
            return _python(source, ROOT / "tools" / "pipelines.py", self.studies, out)
        for call in calls[-1:] if last_only else calls:
            words = [word.format(bids=bids, released=self.released) for word in shlex.split(call)]
            said = _python(source, "-m", "bidslin", bids, out, *words, "--n-cpus", "1")
        return said

    def released_output(self, case: str) -> Path:
        if case == "maps":
            self.released_output("defaults")
        if not (self.released / f"{case}.done").exists():
            shutil.rmtree(self.released / case, ignore_errors=True)
            self.run(self.source, case, self.released / case)
            (self.released / f"{case}.done").touch()
        return self.released / case

    def recomputed(self, case: str, out: Path) -> list[str]:
        """What this checkout computes again in the release's output."""
        if case != "pipelines":
            shutil.copytree(self.released_output(case), out)
            said = self.run(ROOT, case, out, last_only=True)
            return [] if re.search(r"^0 of", said, re.MULTILINE) and "to realign" not in said else [said]
        # Nipype's cache holds only in its own place.
        self.run(self.source, case, out)
        before = {path: path.stat().st_mtime_ns for path in out.glob("work/**/fit/results.pickle")}
        self.run(ROOT, case, out)
        return [f"{path} was made again" for path, time in before.items() if path.stat().st_mtime_ns != time]


def _steady(value: object) -> object:
    """JSON without its volatile keys, and without the sizes of files."""
    if not isinstance(value, dict):
        return value
    kept = {key: _steady(item) for key, item in value.items() if key not in _VOLATILE_KEYS + _ADDED_KEYS}
    return kept | {"Files": sorted(kept["Files"])} if "Fingerprint" in kept and "Files" in kept else kept


def _content(path: Path, folder: Path) -> bytes | list[str]:
    """An image's bytes, or the lines of a text without the folder's own path."""
    if path.suffix == ".gz":
        return gzip.decompress(path.read_bytes())
    if path.suffix in (".nii", ".gii", ".png", ".tif"):
        return path.read_bytes()
    text = path.read_text("utf-8").replace(str(folder), "OUT")
    if path.suffix == ".json":
        text = json.dumps(_steady(json.loads(text)), indent=1, sort_keys=True)
    if path.suffix == ".html":
        text = re.sub(r'<meta name="fingerprint".*?>|[A-Za-z0-9+/=]{200,}', "", text)
    if path.name.endswith("_notes.tsv"):  # the release had four columns, and another order
        return sorted("\t".join(line.split("\t")[:4]) for line in text.splitlines())
    return text.splitlines()


def _outputs(folder: Path) -> set[Path]:
    files = {path.relative_to(folder) for path in folder.rglob("*") if path.is_file()}
    return {path for path in files if path.parts[0] != "work" and not _VOLATILE_FILES.search(str(path))}


def differences(released: Path, ours: Path) -> Iterator[str]:
    """Say in what two output folders differ."""
    before, now = _outputs(released), _outputs(ours)
    yield from (f"gone: {path}" for path in sorted(before - now))
    yield from (f"new: {path}" for path in sorted(now - before))
    for path in sorted(before & now):
        old, new = _content(released / path, released), _content(ours / path, ours)
        if old != new and isinstance(old, list) and isinstance(new, list):
            lines = [line[:300] for line in difflib.unified_diff(old, new, n=0) if line[1:2] not in "+-@"]
            yield "\n      ".join([f"differs: {path}", *lines[:8]])
        elif old != new:
            yield f"DIFFERS: {path}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--commit", default="94c5882")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--continued", action="store_true")
    parser.add_argument("--most", type=int, default=6, help="differences to show for each case")
    arguments = parser.parse_args()
    comparison = Comparison(arguments.scratch.absolute() / arguments.commit, arguments.commit)
    status = 0
    for case in arguments.only:
        if not comparison.dataset(CASES[case][0]).exists():
            print(f"{case}: skipped, as it is not in {SHARED}")
            continue
        released = comparison.released_output(case)
        with tempfile.TemporaryDirectory(dir=arguments.scratch.absolute()) as folder:
            comparison.run(ROOT, case, Path(folder, "out"))
            found = list(differences(released, Path(folder, "out")))
            if arguments.continued:
                found += comparison.recomputed(case, Path(folder, "continued"))
        print(f"{case}: {len(found)} differences in {len(_outputs(released))} files", flush=True)
        for difference in sorted(found)[: arguments.most]:
            print(f"    {difference}")
        status |= bool(found)
    return status


if __name__ == "__main__":
    sys.exit(main())
