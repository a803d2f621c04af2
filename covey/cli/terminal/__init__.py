"""What the commands share in speaking to a terminal: progress, summaries, errors and exit statuses."""
