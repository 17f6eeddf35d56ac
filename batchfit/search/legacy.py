"""What a checkpoint says of the course that its study took.

An earlier release, or another processor, may have chosen otherwise than this one would. The study
then keeps to that course, so that its finished rows are used. Nothing else reads a run's label.
"""

from batchfit.ensemble.route import Run
from batchfit.ensemble.runner import Runner
from batchfit.search import runs

POLISHING_ALL = Run("polishing", "each start near the best needs fine integration")
TRIED_WAVES = "waves"
FIRST_WEIGHT_ON_PIXELS = "weight 10"


def began_with_nodes(runner: Runner) -> bool:
    """Whether the study began with a node at every sample, as the first release's all did."""
    labels = (runs.FITTING.across_switches(switched).label for switched in (False, True))
    return any(map(runner.began_with, [*labels, FIRST_WEIGHT_ON_PIXELS]))


def began_otherwise(runner: Runner) -> bool:
    """Whether a field's study has runs, but not the mark that 4D-Var on waves was tried first."""
    return runner.has_begun() and not runner.keeps(TRIED_WAVES)


def screened(runner: Runner) -> bool | None:
    """Whether the study screened its next multiple shooting; None if it has not come so far."""
    if runner.goes_on_with(runs.FITTING.label):
        return False
    return runner.goes_on_with(runs.SCREENING.label) or None


def goes_on_with(runner: Runner, run: Run) -> bool:
    """Whether the checkpoint has this run next, in place of the one that would be chosen now."""
    return runner.goes_on_with(run.label)
