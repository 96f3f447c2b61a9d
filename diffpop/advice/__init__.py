"""The reasoning of an assessment: which models to believe, and what removal they can bear."""
