"""Every suite. A new one is a file with `jobs(options)` and `TABLES`, and a line here."""

from typing import NamedTuple


class Suite(NamedTuple):
    """Places in this package, by name, so that a worker imports only what its own job needs."""

    jobs: str  # a function from `Options` to jobs
    tables: str  # a module whose `TABLES` maps a name in the docs to a function of the records
    by_default: bool = True


SUITES = {
    "simulated": Suite("accuracy.simulated_jobs", "report.accuracy"),
    "real": Suite("real.jobs", "report.real"),
    "unseen": Suite("real.unseen_jobs", "report.real"),
    "longer": Suite("real.longer_jobs", "report.real"),
    "published": Suite("real.published_jobs", "report.real"),
    "arena": Suite("real.arena_jobs", "report.real"),
    "labels": Suite("labels.jobs", "labels"),
    "effects": Suite("effects.jobs", "effects"),
    "planted": Suite("planted.jobs", "planted"),
    "copies": Suite("real.copies_jobs", "report.real"),
    "robust": Suite("robust.jobs", "robust"),
    "recipes": Suite("recipes.jobs", "recipes"),
    "audit": Suite("audit.jobs", "audit"),
    "ablations": Suite("ablations.jobs", "ablations"),
    "answers": Suite("answers.jobs", "answers"),
    "explaining": Suite("explaining.jobs", "explaining"),
    "classic": Suite("accuracy.classic_jobs", "report.accuracy"),
    "outcomes": Suite("outcomes.jobs", "outcomes"),
    "outcome_calibration": Suite("outcome_calibration.jobs", "outcome_calibration"),
    "peers": Suite("accuracy.peer_jobs", "report.accuracy"),
    "paper": Suite("accuracy.paper_jobs", "report.accuracy"),
    "speed": Suite("speed.jobs", "report.speed"),
    "waiting": Suite("waiting.jobs", "report.waiting"),
    "calibration": Suite("calibration.jobs", "report.samplers"),
    "scale": Suite("scale.jobs", "report.scale"),
    "accelerator": Suite("accelerator.jobs", "accelerator"),
    "gpu": Suite("scale.gpu_jobs", "report.scale", by_default=False),
}
