"""What every stage shares: warnings, progress, workers, the cache, settings and array types."""
