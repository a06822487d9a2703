"""From results to something to look at: text, pages, plots and the report."""
