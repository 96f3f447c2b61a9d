"""Results as files: self-contained HTML pages, JSON and CSV."""
