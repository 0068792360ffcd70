"""Geography alone: space, time, the lazy rasters that join them, and their readers and writers."""

# Here, and not beside their code, so that the command's help can list them without importing NumPy.
COMPOSITE_PERIODS = ("all", "year", "month", "day")
RESAMPLING_METHODS = ("auto", "nearest", "bilinear", "average")
DATE_CHOICES = ("axis", "name", "attributes", "day-first", "month-first")
