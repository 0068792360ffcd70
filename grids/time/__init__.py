"""When things are: dates, how they are written, and how they fall on a run's steps."""
