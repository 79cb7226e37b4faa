"""Combining animals. Regions of one animal are not independent, so each animal gives one summary."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from bidslin.derivatives.atomic import as_numbers, columns_of
from bidslin.derivatives.records import finished_record
from bidslin.derivatives.results import Output, Result
from bidslin.images.series import Budget
from bidslin.report.methods.words import counted
from bidslin.stats.blocks import Array
from bidslin.stats.inference.corrections import uncorrected_p
from bidslin.stats.tails import t_critical, t_to_z
from bidslin.steps.first_level.loading import notes_for
from bidslin.tasks.higher_level import Pooling

_METHODS = (
    "Each animal was summarised by its mean effect over all regions, "
    "and the means of {} were compared by t tests."
)


def _over_animals(name: str, values: Array) -> dict[str, Any]:
    """A table row with the one-sample t test of the animals' values, and its 95 % interval."""
    row = {"contrast": name, "animals": len(values), "effect": float(values.mean())}
    if len(values) < 2 or not values.std():
        return row
    error = values.std(ddof=1) / np.sqrt(len(values))
    dof = len(values) - 1
    margin = float(t_critical(0.025, dof) * error)
    t = float(values.mean() / error)
    p = float(uncorrected_p(t_to_z(t, dof), "both"))
    return row | {"low": values.mean() - margin, "high": values.mean() + margin, "t": t, "p": p}


def _read_regions(task: Pooling, out_dir: Path) -> dict[str, dict[str, list[tuple[float, bool]]]]:
    """Every region's effect and whether it is active, by condition and then by animal."""
    regions: dict[str, dict[str, list[tuple[float, bool]]]] = {}
    for need in task.needs.items():
        record = finished_record(out_dir, *need)
        table = record.table("regions") or {}
        effects = as_numbers(table["effect"])
        for condition, effect, active in zip(table["condition"], effects, table["active"]):
            by_animal = regions.setdefault(condition, {})
            by_animal.setdefault(record.subject or "", []).append((effect, active == "true"))
    return regions


def pool(task: Pooling, budget: Budget, out_dir: Path) -> Result:
    """Test each condition, and each difference of two, over the animals' mean effects."""
    animals = []
    means: dict[str, dict[str, float]] = {}
    for condition, by_animal in _read_regions(task, out_dir).items():
        means[condition] = {}
        for animal, regions in by_animal.items():
            effects, actives = map(np.array, zip(*regions))
            means[condition][animal] = float(effects.mean())
            animals.append(
                {
                    "participant_id": f"sub-{animal}",
                    "condition": condition,
                    "regions": len(regions),
                    "share_active": float(actives.mean()),
                    "effect": means[condition][animal],
                    "effect_when_active": float(effects[actives].mean()) if actives.any() else None,
                }
            )

    tests = []
    for condition, animal_means in means.items():
        tests.append(_over_animals(condition, np.array(list(animal_means.values()))))
    for first, second in itertools.combinations(means, 2):
        both = [animal for animal in means[first] if animal in means[second]]
        if both:
            differences = np.array([means[first][animal] - means[second][animal] for animal in both])
            tests.append(_over_animals(f"{first} - {second}", differences))

    notes = notes_for(task)
    subjects = list(dict.fromkeys(itertools.chain(*means.values())))
    if len(subjects) < 2:
        notes.warn("one animal gives no test: only its means are listed")
    output = Output()
    output.tables["animals"] = columns_of(animals)
    output.tables["tests"] = columns_of(tests, ("contrast", "animals", "effect", "low", "high", "t", "p"))
    facts = {"Methods": [_METHODS.format(counted(len(subjects), "animal"))], "Subjects": subjects}
    return Result(task, None, [output], facts, notes=notes.all())
