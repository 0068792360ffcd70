"""Fit what observations can fix, and test the fit on those that were held out."""

# Here, and not beside their code, so that a report can quote them without importing SciPy.
LEVEL = 0.05  # how often, at most, skill is claimed where there is none
MOST_ERROR = 0.98  # of a prediction from loads, over that with none; a smaller gain says nothing of use

USUAL_HOLDOUT = 3  # the last years, on which a hindcast is scored
LEAD_IN = 24  # months of loads before the first observation, after which earlier ones are forgotten
