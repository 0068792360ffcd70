"""What a record of monthly loads shows: its means, lasting steps and extreme years, and what a fit had besides."""

# The reference period, which stands for today
USUAL_YEARS = 10
LEAST_YEARS = 3  # after a step, or that loads share with the chlorophyll
ENOUGH_MONTHS = 0.75  # of a season's, for its year to count
