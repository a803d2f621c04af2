"""report.html: one file that shows a result, with nothing but the base install."""
