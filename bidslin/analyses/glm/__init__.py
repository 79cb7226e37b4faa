"""The default analysis: the model's own design and contrasts, through all three levels."""

from bidslin.settings.analysis import Analysis

ANALYSIS = Analysis(
    name="glm",
    summary="Fit a general linear model to each run.",
    plan="bidslin.planning.first_level.runs.plan_glm",
    steps={
        "fit": "bidslin.steps.first_level.fitting.fit_run",
        "contrasts": "bidslin.steps.contrasts.add_statistics",
    },
    combines_runs="meta",
    takes_contrasts=True,
    labels_files=False,
)
