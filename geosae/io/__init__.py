"""Every reader and writer of users' files: the only place that guesses at formats."""
