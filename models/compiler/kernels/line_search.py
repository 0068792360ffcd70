"""The constants of the line search, which the plain sweep and its vector kernel share."""

SUFFICIENT = 1e-4  # share of the predicted gain that a step must deliver (Armijo)
MEMORY = 0.85  # how far the line search's reference lags the objective (Zhang and Hager)
ROUNDING = 1e-13  # changes of the objective below this share of its size are noise
