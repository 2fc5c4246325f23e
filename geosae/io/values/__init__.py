"""What the columns of any file mean: ids, numbers, dates, answers and coordinates."""
