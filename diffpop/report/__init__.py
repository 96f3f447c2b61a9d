"""The kit for a job's results: a page, JSON, CSV and what the terminal shows."""
