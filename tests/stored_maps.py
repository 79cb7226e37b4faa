"""A study that starts from stored maps."""

import numpy as np
from support import MNI, SHAPE, write_image, write_json, write_table


class Maps:
    """Stored effect maps with a little noise, and a table of participants."""

    def __init__(self, data):
        self.data, self.folder, self.rng, self.effects = (
            data,
            data.root.with_name("maps"),
            np.random.default_rng(0),
            {},
        )

    def add(self, name, effect, contrast="a", noise=0.05):
        effect = self.effects[name] = effect + noise * self.rng.standard_normal(SHAPE)
        for stat, values in {"effect": effect, "psc": effect, "variance": np.full(SHAPE, noise**2)}.items():
            stem = f"{name}_task-x_space-{MNI}_contrast-{contrast}_stat-{stat}_statmap"
            write_image(self.folder / f"{stem}.nii.gz", values)
            write_json(self.folder / f"{stem}.json", {"DegreesOfFreedom": 100})

    def participants(self, **columns):
        count = len(next(iter(columns.values())))
        labels = [f"sub-{number:02}" for number in range(1, count + 1)]
        write_table(self.data.root / "participants.tsv", {"participant_id": labels, **columns})
        return labels

    def options(self, formula, contrasts, more):
        named = [word for name, text in contrasts.items() for word in ("--group-contrast", f"{name}={text}")]
        return ["--from-maps", self.folder, "--group-formula", formula, *named, *more]

    def fit(self, formula, *more, **contrasts):
        return self.data.fit(*self.options(formula, contrasts, more), level="group")

    def refusal(self, formula, *more, **contrasts):
        return self.data.refusal(*self.options(formula, contrasts, more), level="group")
